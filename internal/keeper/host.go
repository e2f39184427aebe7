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
	"github.com/mrpd/mrpd/internal/ownership"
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

	view atomic.Pointer[view]
	// leases has, by partition, one more than its keeper last counted, or zero if it has none here.
	leases  [ownership.MaxPartitions]atomic.Int64
	running map[int]keepers // by partition
	work    sync.WaitGroup
}

// keepers are those of one replica. The ring tells its partition from a later one with the same id.
type keepers struct {
	ring topology.RingID
	stop context.CancelFunc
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
	return &Host{self: self, clusterID: clusterID, replicas: replicas, log: log, began: time.Now(), running: map[int]keepers{}}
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
	for id, keepers := range h.running {
		if !service.Has(id) || service.Partitions[id].Ring != keepers.ring || !slices.Contains(service.Partitions[id].Replicas, h.self) {
			keepers.stop()
			delete(h.running, id)
		}
	}
	for id, partition := range service.Partitions {
		if _, runs := h.running[id]; !runs && slices.Contains(partition.Replicas, h.self) {
			h.start(id, partition.Ring)
		}
	}
}

func (h *Host) start(partition int, ring topology.RingID) {
	ctx, stop := context.WithCancel(context.Background())
	h.running[partition] = keepers{ring, stop}
	history, leases := NewHistory(h.self, h.clusterID, partition), NewLeases(h.self, partition)
	h.work.Go(func() { h.repeat(ctx, partition, HistoryEvery, history.OnDuty, history.Round) })
	h.work.Go(func() {
		defer h.leases[partition].Store(0)
		h.repeat(ctx, partition, LeasesEvery, leases.OnDuty, func(s Store) (uint64, bool, error) {
			err := leases.Round(s)
			h.leases[partition].Store(int64(leases.Count()) + 1)
			revision, idle := leases.Idle()
			return revision, idle, err
		})
	})
}

// Leases returns how many leases the store has, if this node keeps them.
func (h *Host) Leases() (count int, known bool) {
	v := h.view.Load()
	if v == nil {
		return 0, false
	}
	n := h.leases[h.replicas.Owners(v.service.Name).Map.Home()].Load()
	return int(n - 1), n > 0
}

// Close stops the keepers.
func (h *Host) Close() {
	for _, keepers := range h.running {
		keepers.stop()
	}
	h.work.Wait()
}

// repeat runs a keeper's rounds until ctx ends. An idle keeper waits for a command or a new topology,
// and one that is off duty for new owners, so that they cost a replica at rest next to nothing.
func (h *Host) repeat(ctx context.Context, partition int, pause time.Duration, onDuty func(*topology.Service) bool, round func(Store) (revision uint64, idle bool, _ error)) {
	for base.Sleep(ctx, pause) == nil {
		view, owners := h.view.Load(), h.replicas.Owners(topology.StoreService)
		s := nodeStore{ctx, h, view.service.Routed(owners), view.revision}
		revision, idle, err := round(s)
		switch {
		case !onDuty(s.service):
			_, err = h.replicas.AwaitOwners(ctx, topology.StoreService, owners.Serial)
		case err == nil && idle:
			err = s.awaitNews(view, partition, revision)
		}
		if err != nil && ctx.Err() == nil { // the status names the cause, as a problem of a ring or a replica
			h.log.Debug("the store's keeper will try again", "partition", partition, "err", err)
		}
	}
}

// A nodeStore is the Store of one round. Its calls end with a context.
type nodeStore struct {
	ctx      context.Context
	host     *Host
	service  *topology.Service
	revision uint64
}

// awaitNews waits, for at most idleWait, until a partition applies a command above a revision
// or a view is out of date.
func (s nodeStore) awaitNews(v *view, partition int, revision uint64) error {
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	defer context.AfterFunc(v.current, cancel)()
	s.ctx = ctx
	_, err := s.tail(partition, (&storecmd.Command{Kind: storecmd.Usage}).Encode(), replica.When{After: revision, Wait: idleWait})
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (s nodeStore) Now() time.Duration { return time.Since(s.host.began) }

func (s nodeStore) Service() (*topology.Service, uint64) { return s.service, s.revision }

func (s nodeStore) Glance(partition int, query []byte) ([]byte, error) {
	return s.tail(partition, query, replica.When{Wait: time.Nanosecond})
}

func (s nodeStore) tail(partition int, query []byte, when replica.When) ([]byte, error) {
	ctx, cancel := context.WithTimeout(s.ctx, when.Wait+callTimeout)
	defer cancel()
	result, _, err := s.host.replicas.Tail(ctx, topology.StoreService, s.service.Epoch(), partition, query, when)
	return result, err
}

func (s nodeStore) Read(partition int, queries [][]byte) ([][]byte, error) {
	ctx, cancel := context.WithTimeout(s.ctx, callTimeout)
	defer cancel()
	return s.host.replicas.Read(ctx, topology.StoreService, s.service.Epoch(), partition, queries)
}

func (s nodeStore) Probe(partitions []int, query []byte) error {
	_, err := command.AskEach(s.ctx, partitions, func(_ context.Context, p int) ([][]byte, error) { return s.Read(p, [][]byte{query}) })
	return err
}

func (s nodeStore) Refusal(partition int) error {
	return s.host.replicas.StrictRefusal(topology.StoreService, partition)
}

func (s nodeStore) Full(partition int) bool {
	return s.service.Has(partition) && s.host.replicas.Full(s.service.Partitions[partition].Ring)
}

func (s nodeStore) Write(partitions []int, commands [][]byte) ([][]byte, error) {
	ctx, cancel := context.WithTimeout(s.ctx, callTimeout)
	defer cancel()
	r := replica.Request{Service: topology.StoreService, Epoch: s.service.Epoch(), Partitions: partitions, Commands: commands}
	pending, err := s.host.replicas.Submit(r, replica.Executed)
	if err != nil {
		return nil, err
	}
	results, err := pending.Wait(ctx)
	if err != nil {
		return nil, err
	}
	return results[0], nil
}
