package node

import (
	"context"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/replica"
)

// loadEvery is the pause between two samples of the replicas' counters. A rate looks back one to two of them.
const loadEvery = 5 * time.Second

// A loadMeter turns the replicas' counters into recent rates. It is safe for concurrent use.
type loadMeter struct {
	mu           sync.Mutex
	older, newer loadSample
}

type loadSample struct {
	at    time.Time
	loads map[replicaName]replica.Load
}

type replicaName struct {
	service   string
	partition int
}

// run takes samples until ctx ends.
func (m *loadMeter) run(ctx context.Context, replicas *replica.Host) {
	for more := true; more; more = base.Sleep(ctx, loadEvery) == nil {
		m.sample(time.Now(), replicas.Status())
	}
}

func (m *loadMeter) sample(now time.Time, replicas []replica.Status) {
	s := loadSample{now, map[replicaName]replica.Load{}}
	for _, r := range replicas {
		s.loads[replicaName{r.Service, r.Partition}] = r.Load
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.older, m.newer = m.newer, s; m.older.at.IsZero() {
		m.older = s
	}
}

// rate counts from zero for a replica that has started since the older sample.
func (m *loadMeter) rate(now time.Time, r *replica.Status) server.Rate {
	m.mu.Lock()
	defer m.mu.Unlock()
	was, seconds := m.older.loads[replicaName{r.Service, r.Partition}], max(now.Sub(m.older.at).Seconds(), 1)
	if r.Load.Writes < was.Writes || r.Load.Reads < was.Reads {
		was = replica.Load{}
	}
	return server.Rate{Writes: float64(r.Load.Writes-was.Writes) / seconds, Reads: float64(r.Load.Reads-was.Reads) / seconds}
}
