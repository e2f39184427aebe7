package keeper

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/replica"
)

const (
	// callTimeout bounds a call to the store.
	callTimeout = 5 * time.Second
	// idleWait bounds a wait for a partition's next command.
	idleWait = 5 * time.Second
)

// A Host runs the keepers of a node's replicas, each on a goroutine. Update starts and stops
// those, and Close waits for them. One goroutine at a time may call these two.
type Host struct {
	self      topology.NodeID
	clusterID string
	replicas  *replica.Host
	log       *slog.Logger
	began     time.Time

	view   atomic.Pointer[view]
	leases atomic.Int64 // -1 unless this node keeps them
	stops  map[int]context.CancelFunc
	work   sync.WaitGroup
}

// A view is the store in one revision of the topology.
type view struct {
	service  *topology.Service
	revision uint64
	current  context.Context // ends when the next revision comes
	outdate  context.CancelFunc
}

// NewHost returns a Host that runs nothing until Update.
func NewHost(self topology.NodeID, clusterID string, replicas *replica.Host, log *slog.Logger) *Host {
	h := &Host{self: self, clusterID: clusterID, replicas: replicas, log: log, began: time.Now(), stops: map[int]context.CancelFunc{}}
	h.leases.Store(-1)
	return h
}

// Update has the keepers follow a revision of the topology.
func (h *Host) Update(cluster *topology.Cluster, revision uint64) {
	service := cluster.Service(topology.StoreService)
	if service == nil || cluster.Level < topology.Level2 {
		return
	}
	next := &view{service: service, revision: revision}
	next.current, next.outdate = context.WithCancel(context.Background())
	if was := h.view.Swap(next); was != nil {
		was.outdate()
	}
	for p, partition := range service.Partitions {
		switch stop, here := h.stops[p], slices.Contains(partition.Replicas, h.self); {
		case here && stop == nil:
			h.start(p)
		case !here && stop != nil:
			stop()
			delete(h.stops, p)
		}
	}
}

func (h *Host) start(partition int) {
	ctx, stop := context.WithCancel(context.Background())
	h.stops[partition] = stop
	s, history := nodeStore{ctx, h}, NewHistory(h.self, h.clusterID, partition)
	h.work.Go(func() { s.repeat(partition, HistoryEvery, history.Round) })
	if partition != storecmd.LeaseHome {
		return
	}
	h.work.Go(func() {
		defer h.leases.Store(-1)
		leases := NewLeases(h.self)
		s.repeat(partition, LeasesEvery, func(s Store) (uint64, bool, error) {
			err := leases.Round(s)
			h.leases.Store(int64(leases.Count()))
			revision, idle := leases.Idle()
			return revision, idle, err
		})
	})
}

// Leases returns how many leases the store has, if this node keeps them.
func (h *Host) Leases() (count int, known bool) {
	n := h.leases.Load()
	return int(n), n >= 0
}

// Close stops the keepers.
func (h *Host) Close() {
	for _, stop := range h.stops {
		stop()
	}
	h.work.Wait()
}

// A nodeStore is a Store whose calls end with a context.
type nodeStore struct {
	ctx  context.Context
	host *Host
}

// repeat runs a keeper's rounds until the context ends. An idle keeper waits for a command or a
// new topology, so that it costs a replica at rest next to nothing.
func (s nodeStore) repeat(partition int, pause time.Duration, round func(Store) (revision uint64, idle bool, _ error)) {
	for base.Sleep(s.ctx, pause) == nil {
		view := s.host.view.Load()
		revision, idle, err := round(s)
		if err == nil && idle {
			err = s.awaitNews(view, partition, revision)
		}
		if err != nil && s.ctx.Err() == nil { // the status names the cause, as a problem of a ring or a replica
			s.host.log.Debug("the store's keeper will try again", "partition", partition, "err", err)
		}
	}
}

// awaitNews waits, for at most idleWait, until a partition applies a command above a revision
// or a view is out of date.
func (s nodeStore) awaitNews(v *view, partition int, revision uint64) error {
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	defer context.AfterFunc(v.current, cancel)()
	_, err := nodeStore{ctx, s.host}.tail(partition, (&storecmd.Command{Kind: storecmd.Usage}).Encode(), replica.When{After: revision, Wait: idleWait})
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (s nodeStore) Now() time.Duration { return time.Since(s.host.began) }

func (s nodeStore) Service() (*topology.Service, uint64) {
	v := s.host.view.Load()
	return v.service, v.revision
}

func (s nodeStore) Glance(partition int, query []byte) ([]byte, error) {
	return s.tail(partition, query, replica.When{Wait: time.Nanosecond})
}

func (s nodeStore) tail(partition int, query []byte, when replica.When) ([]byte, error) {
	ctx, cancel := context.WithTimeout(s.ctx, when.Wait+callTimeout)
	defer cancel()
	result, _, err := s.host.replicas.Tail(ctx, topology.StoreService, 0, partition, query, when)
	return result, err
}

func (s nodeStore) Read(partition int, queries [][]byte) ([][]byte, error) {
	ctx, cancel := context.WithTimeout(s.ctx, callTimeout)
	defer cancel()
	return s.host.replicas.Read(ctx, topology.StoreService, 0, partition, queries)
}

func (s nodeStore) Probe(partitions []int, query []byte) error {
	_, err := command.AskEach(s.ctx, partitions, func(_ context.Context, p int) ([][]byte, error) { return s.Read(p, [][]byte{query}) })
	return err
}

func (s nodeStore) Refusal(partition int) error {
	return s.host.replicas.StrictRefusal(topology.StoreService, partition)
}

func (s nodeStore) Full(partition int) bool {
	service, _ := s.Service()
	return s.host.replicas.Full(service.Partitions[partition].Ring)
}

func (s nodeStore) Write(partitions []int, commands [][]byte) ([][]byte, error) {
	ctx, cancel := context.WithTimeout(s.ctx, callTimeout)
	defer cancel()
	pending, err := s.host.replicas.Submit(replica.Request{Service: topology.StoreService, Partitions: partitions, Commands: commands}, replica.Executed)
	if err != nil {
		return nil, err
	}
	results, err := pending.Wait(ctx)
	if err != nil {
		return nil, err
	}
	return results[0], nil
}
