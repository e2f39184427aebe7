package watch

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
)

const (
	// ProgressEvery is how often a Stream that is being polled calls Core.Progress.
	ProgressEvery = 500 * time.Millisecond
	// readTimeout bounds one query of a Read. It is above awaitFor.
	readTimeout = 15 * time.Second
	// maxCatchingUp bounds the Rounds of a node that read history at one time.
	maxCatchingUp = 16
)

// Replicas is what a Hub needs of package replica.
type Replicas interface {
	Tail(ctx context.Context, service string, epoch uint64, partition int, command []byte, when replica.When) ([]byte, replica.Epoch, error)
	Owners(service string) *ownership.Table
	AwaitOwners(ctx context.Context, service string, afterSerial uint64) (*ownership.Table, error)
}

// A Hub is a node's Core with a clock and goroutines. It is safe for concurrent use.
//
// It has a goroutine for each Read that the Core has started, and so none while nothing is
// watched. Close stops them.
type Hub struct {
	replicas   Replicas
	opened     time.Time
	catchingUp chan struct{} // has an item for each such Round
	// oversize is held by the one Round that is reading a revision larger than a page. Nothing
	// bounds that revision but the size of the store.
	oversize chan struct{}

	ctx    context.Context // ends at Close
	cancel context.CancelFunc
	reads  sync.WaitGroup

	mu   sync.Mutex
	core *Core
}

// NewHub returns a Hub with no watchers. The caller must call Close.
func NewHub(clusterID string, replicas Replicas) *Hub {
	h := &Hub{replicas: replicas, opened: time.Now(), catchingUp: make(chan struct{}, maxCatchingUp), oversize: make(chan struct{}, 1)}
	h.ctx, h.cancel = context.WithCancel(context.Background())
	h.core = NewCore(clusterID, DefaultLimits(), h.start)
	return h
}

// Close stops following partitions, which ends their watchers with an error.
func (h *Hub) Close() {
	h.locked(h.cancel)
	h.reads.Wait()
}

// Watchers returns how many there are.
func (h *Hub) Watchers() (n int) {
	h.locked(func() { n = h.core.Watchers() })
	return n
}

func (h *Hub) locked(f func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f()
}

// start is called under the lock.
func (h *Hub) start(r *Read) {
	if h.ctx.Err() == nil {
		h.reads.Go(func() {
			for over := false; !over; {
				over = h.query(r)
			}
			h.locked(func() { h.core.Answer(r, time.Since(h.opened)) })
		})
	}
}

// query runs a Read's next query, and reports whether the Read is over.
func (h *Hub) query(r *Read) (over bool) {
	ctx, cancel := context.WithTimeout(h.ctx, readTimeout)
	defer cancel()
	command, when := r.Query()
	for {
		result, epoch, err := h.replicas.Tail(ctx, topology.StoreService, r.RoutedBy, r.Partition, command, when)
		if errors.Is(err, fault.ErrSwitching) && ctx.Err() == nil { // the replica has held it for a while
			continue
		}
		if errors.Is(err, fault.ErrMoved) {
			h.awaitMove(ctx, r)
		}
		return r.Take(result, epoch, err)
	}
}

// awaitMove gives the Core a table by which a Read is stale, unless ctx ends before the node has one.
func (h *Hub) awaitMove(ctx context.Context, r *Read) {
	var err error
	owners := h.replicas.Owners(topology.StoreService)
	for err == nil && owners.Admit(r.RoutedBy, []int{r.Partition}) != ownership.Stale {
		owners, err = h.replicas.AwaitOwners(ctx, topology.StoreService, owners.Serial)
	}
	h.locked(h.route)
}

// route is called under the lock, so that the Core is given tables in the order in which the node learns them.
func (h *Hub) route() { h.core.Route(h.replicas.Owners(topology.StoreService)) }

// queryAll runs the next query of each Read at the same time, and returns those that are not over.
func (h *Hub) queryAll(reads []*Read) (unfinished []*Read) {
	over := make([]bool, len(reads))
	var running sync.WaitGroup
	for i, r := range reads {
		running.Go(func() { over[i] = h.query(r) })
	}
	running.Wait()
	for i, r := range reads {
		if !over[i] {
			unfinished = append(unfinished, r)
		}
	}
	return unfinished
}

// A Stream is a Set of a Hub. Its methods may be called at any time, but only one Poll at a time.
type Stream struct {
	hub        *Hub
	set        Set
	news       chan struct{}
	progressed time.Time // belongs to Poll
}

// Open returns a Stream with no watchers. The caller must call Close.
func (h *Hub) Open() *Stream {
	s := &Stream{hub: h, news: make(chan struct{}, 1), progressed: time.Now()}
	s.set.Wake = func() { base.Nudge(s.news) }
	return s
}

// Close ends the Stream's watchers.
func (s *Stream) Close() { s.hub.locked(func() { s.hub.core.RemoveAll(&s.set) }) }

// Add is Core.Add.
func (s *Stream) Add(id uint64, spec Spec) (err error) {
	s.hub.locked(func() {
		s.hub.route()
		err = s.hub.core.Add(&s.set, id, spec)
	})
	return err
}

// Remove is Core.Remove. A Poll that is under way may still name the id.
func (s *Stream) Remove(id uint64) { s.hub.locked(func() { s.hub.core.Remove(&s.set, id) }) }

// Progress is Core.Progress.
func (s *Stream) Progress(revision uint64) {
	s.hub.locked(func() { s.hub.core.Progress(&s.set, revision) })
}

// Poll waits for Updates, and returns none only once ctx has ended. The watchers are then past
// them, so a caller that cannot pass them on must end those watchers. limit is that of Core.Poll.
func (s *Stream) Poll(ctx context.Context, limit int) []Update {
	for {
		if time.Since(s.progressed) >= ProgressEvery {
			s.progressed = time.Now()
			s.Progress(0)
		}
		if updates := s.round(limit); len(updates) > 0 {
			return updates
		}
		select {
		case <-s.news:
		case <-time.After(ProgressEvery - time.Since(s.progressed)):
		case <-ctx.Done():
			return nil
		}
	}
}

func (s *Stream) round(limit int) (updates []Update) {
	h := s.hub
	var r *Round
	h.locked(func() { r = h.core.Poll(&s.set, limit) })
	if len(r.Reads) > 0 {
		h.catchingUp <- struct{}{}
		defer func() { <-h.catchingUp }()
	}
	unfinished := h.queryAll(r.Reads)
	if len(unfinished) > 0 {
		h.oversize <- struct{}{}
		defer func() { <-h.oversize }()
	}
	for len(unfinished) > 0 {
		unfinished = h.queryAll(unfinished)
	}
	h.locked(func() { updates = h.core.Finish(r) })
	return updates
}
