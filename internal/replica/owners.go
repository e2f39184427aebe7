package replica

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ownership"
)

// knownOwners is the newest table of a service that this node has seen.
type knownOwners struct {
	table    atomic.Pointer[ownership.Table]
	fetching atomic.Bool

	mu      sync.Mutex
	changed chan struct{} // closed when table is replaced
}

func (k *knownOwners) raise(t *ownership.Table) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if t.Serial > k.table.Load().Serial {
		k.table.Store(t)
		close(k.changed)
		k.changed = make(chan struct{})
	}
}

func (k *knownOwners) next() (now *ownership.Table, changed <-chan struct{}) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.table.Load(), k.changed
}

func (h *Host) knownOwners(s *topology.Service) *knownOwners {
	k, ok := h.owners.Load(s.Name)
	if !ok {
		first := &knownOwners{changed: make(chan struct{})}
		first.table.Store(s.FirstOwners())
		k, _ = h.owners.LoadOrStore(s.Name, first)
	}
	return k.(*knownOwners)
}

// Owners implements API.
func (h *Host) Owners(service string) *ownership.Table {
	s, err := h.serviceNamed(service)
	if err != nil {
		return nil
	}
	return h.knownOwners(s).table.Load()
}

// AwaitOwners implements API.
func (h *Host) AwaitOwners(ctx context.Context, service string, afterSerial uint64) (*ownership.Table, error) {
	for {
		s, err := h.serviceNamed(service)
		if err != nil {
			return nil, err
		}
		k := h.knownOwners(s)
		t, changed := k.next()
		if t.Serial > afterSerial {
			return t, nil
		}
		if h.mustFetchOwners(s) && k.fetching.CompareAndSwap(false, true) {
			// It outlasts this call, so that a caller in a hurry still has the node catch up.
			h.spawn(func() {
				defer k.fetching.Store(false)
				h.fetchOwners(h.ctx, s, t.Serial+1)
			})
		}
		select {
		case <-changed:
		case <-time.After(holdReadsFor / 4): // to see whether it must fetch now
		case <-ctx.Done():
			return nil, because(fault.ErrUnavailable, ctx.Err())
		case <-h.ctx.Done():
			return nil, h.stopping()
		}
	}
}

// mustFetchOwners reports whether keys may have moved, and no replica here would say so.
func (h *Host) mustFetchOwners(s *topology.Service) bool {
	tells := func(r *runner) bool { return r.service == s.Name && r.serves() == nil }
	return s.Generation > 0 && !slices.ContainsFunc(*h.runners.Load(), tells)
}

// fetchOwners asks the partitions in turn for their table, until one answers. Each waits for a
// while to get to a serial.
func (h *Host) fetchOwners(ctx context.Context, s *topology.Service, serial uint64) {
	for _, p := range s.IDs() {
		asking, cancel := context.WithTimeout(ctx, callTimeout)
		reply, err := h.callReplica(asking, s, p, callTimeout, wire.AppendUint(newCall(opOwners, s.Name, p), serial))
		if cancel(); err != nil {
			continue
		}
		if a := decodeAnswer(reply); len(a.results) == 1 {
			r := wire.NewReader(a.results[0])
			if t := ownership.ReadTable(r); r.Close() == nil {
				h.knownOwners(s).raise(t)
				return
			}
		}
	}
}

// serveOwners answers fetchOwners. It leaves the caller to a replica that has more to tell.
func (r *runner) serveOwners(ctx context.Context, serial uint64) ([]byte, error) {
	if err := r.serves(); err != nil {
		return nil, err
	}
	t, changed := r.owners.next()
	if t.Serial < serial {
		ctx, cancel := context.WithTimeout(ctx, holdReadsFor)
		defer cancel()
		base.Woken(ctx, changed)
	}
	return answer{results: Results{r.owners.table.Load().Append(nil)}}.encode()
}

// checkNamed checks that the topology has the partitions which a read or a write names.
func (h *Host) checkNamed(s *topology.Service, epoch uint64, partitions ...int) error {
	for _, p := range partitions {
		if s.Has(p) {
			continue
		}
		t := h.knownOwners(s).table.Load()
		possible, member := p >= 0 && p < topology.MaxPartitions, t.Member(p) != nil
		switch {
		case possible && epoch != AnyEpoch && epoch > t.Epoch, member && t.Generation > s.Generation:
			return fault.ErrSwitching // this node has yet to hear of it
		case possible && epoch < t.Epoch, member:
			return fault.ErrMoved
		}
		return (&Request{Partitions: []int{p}}).CheckRouting(s)
	}
	return nil
}
