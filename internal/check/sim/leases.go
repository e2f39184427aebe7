package sim

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
)

// A leaseLoad runs the production keepers beside every replica of a store, and checks G13. In
// a seeded run its holders take the place of the usual clients, whose model has no leases.
type leaseLoad struct {
	load    *serviceLoad
	world   *World
	history topology.History // as the keepers find it in the cluster file
	// holdUp says how long a keeper's write takes to reach a ring, or that it is refused.
	holdUp func(commands [][]byte) (_ time.Duration, refused bool)

	kept      map[*runner]bool
	keepers   []*keeperStore
	stops     []func()      // of their coroutines
	ordersDue time.Duration // by when all that they have sent has reached a ring

	lives   []*life         // of every lease that has been granted
	applied map[uint64]bool // the revisions of the commands about leases
	spread  map[string]int  // by its name, how many keys one txn has put under a lease
}

// mayHaveLeases reports whether the service can grant them from the start.
func (l *serviceLoad) mayHaveLeases() bool {
	s := l.service()
	return s.Name == topology.StoreService && l.world.Cluster.Level >= topology.Level2 && (s.SharedRing != 0 || len(s.Partitions) == 1)
}

// keepLeases must be called before any replica starts.
func (l *serviceLoad) keepLeases() *leaseLoad {
	l.leases = &leaseLoad{
		load: l, world: l.world, holdUp: func([][]byte) (time.Duration, bool) { return 0, false },
		kept: map[*runner]bool{}, applied: map[uint64]bool{}, spread: map[string]int{},
	}
	l.factory = l.leases.checked(l.factory)
	l.world.After(0, l.leases.startKeepers)
	return l.leases
}

func (l *leaseLoad) close() {
	for _, stop := range l.stops {
		stop()
	}
}

// startHolders starts the random clients of a seeded run.
func (l *leaseLoad) startHolders() {
	w := l.world
	l.history.Time = Pick(w.Rand, 0, 0, 2*time.Second)
	late := Pick(w.Rand, 0, 0.3)
	l.holdUp = func([][]byte) (time.Duration, bool) {
		if !w.Healed && w.Chance(late) {
			return w.Between(0, 2*time.Second), false
		}
		return 0, false
	}
	for range 3 + w.Rand.IntN(3) {
		h := l.newHolder()
		h.patience, h.datagram = Pick(w.Rand, 150*time.Millisecond, 600*time.Millisecond), w.Chance(0.5)
		h.table = l.load.owners.known
		h.later(0, h.grant)
	}
	l.newHolder().survey()
}

// pending says what keeps the leases from having ended, and the keepers from being idle.
func (l *leaseLoad) pending() string {
	for _, life := range l.lives {
		if !l.world.forked && (life.revision == 0 || len(life.revokedIn) < life.owners) {
			return fmt.Sprintf("lease %d has yet to end", life.ID)
		}
	}
	busy := func(s *keeperStore) bool { return !s.idle && !s.runner.closed }
	if i := slices.IndexFunc(l.keepers, busy); i >= 0 {
		s := l.keepers[i]
		return fmt.Sprintf("node %d's keeper of %s in %s has work left: %v", s.runner.node.ID, s.keeps, s.runner.partition.name(), s.failure)
	}
	if l.world.now < l.ordersDue {
		return "a keeper's order is on its way"
	}
	return ""
}

// A holder takes one lease after another, until the faults are over.
type holder struct {
	*client
	leases *leaseLoad
	lease  storecmd.Lease
	ended  bool // it has revoked the lease, and been told so
}

func (l *leaseLoad) newHolder() *holder {
	return &holder{client: l.load.newClient(&session{life: replica.SessionLife}), leases: l}
}

func (h *holder) later(most time.Duration, f func()) {
	w := h.load.world
	w.After(Pick(w.Rand, 0, w.Between(0, most)), func() {
		if !w.Healed {
			f()
		}
	})
}

// ask runs a command, and passes on its answer or its refusal.
func ask[R any](h *holder, c command.Command[R], then func(R, error)) {
	w := h.load.world
	plan := func(t *ownership.Table) ([]byte, command.Plan) {
		p, err := c.Plan(layoutOf(h.load.service().Routed(t), topology.Level2))
		w.must(err)
		return c.Append(nil), p
	}
	h.start(&operation{plan: plan, refused: func() {}, end: func(results [][]byte) {
		r, err := c.Answer(results)
		if _, refused := errors.AsType[*fault.Refusal](err); !refused && !w.forked {
			w.must(err)
		}
		then(r, err)
	}})
}

// grant often chooses an id that it has had before, which a keeper's late order may still name.
func (h *holder) grant() {
	w := h.load.world
	c := &storecmd.LeaseCommand{Kind: storecmd.LeaseGrant, ID: Pick(w.Rand, 0, uint64(1+h.id)), TTL: w.Between(storecmd.MinTTL, 1500*time.Millisecond)}
	ask(h, c, func(r storecmd.LeaseResult, err error) {
		if err != nil {
			h.later(300*time.Millisecond, h.grant)
			return
		}
		h.lease, h.ended = r.Leases[0], false
		h.later(0, h.put)
	})
}

// put writes keys of a new name under the lease: one, or one in each of several partitions.
func (h *holder) put() {
	w, names := h.load.world, h.load.names()
	name, c := fmt.Sprint("/", len(h.leases.spread)), &storecmd.Command{Kind: storecmd.Txn}
	for _, key := range Pick(w.Rand, names.spread(), names.spread()[:1]) {
		c.Ops = append(c.Ops, storecmd.Op{Kind: storecmd.Put, Key: key + name, Lease: h.lease.ID})
	}
	h.leases.spread[name] = len(c.Ops)
	ask(h, c, func(_ storecmd.Result, err error) {
		switch refused := errors.Is(err, fault.ErrNoLease); {
		case w.forked:
		case refused && len(h.leases.life(h.lease.Granted).revokedIn) == 0:
			w.Failf("leases: a put of %v does not find lease %d, which has been granted", c.Ops, h.lease.ID)
		case !refused && h.ended:
			w.Failf("leases: a put under lease %d, which has been revoked, ends with %v", h.lease.ID, err)
		case refused:
			w.Count("put under a lease that has ended")
		}
		h.goOn(err)
	})
}

// goOn takes the next step. A renewal often comes just about when the lease is due to end.
func (h *holder) goOn(err error) {
	w := h.load.world
	switch n := w.Rand.IntN(10); {
	case err != nil || n < 2:
		h.later(h.lease.TTL, h.grant)
	case n < 3:
		h.later(h.lease.TTL+time.Second, h.revoke)
	case n < 5:
		h.later(h.lease.TTL, h.put)
	default:
		w.After(Pick(w.Rand, h.lease.TTL/2, h.lease.TTL), func() { h.later(400*time.Millisecond, h.renew) })
	}
}

func (h *holder) renew() {
	ask(h, &storecmd.LeaseCommand{Kind: storecmd.LeaseRenew, ID: h.lease.ID}, func(_ storecmd.LeaseResult, err error) { h.goOn(err) })
}

func (h *holder) revoke() {
	ask(h, &storecmd.LeaseCommand{Kind: storecmd.LeaseRevoke, ID: h.lease.ID}, func(storecmd.LeaseResult, error) {
		h.ended = true
		h.later(0, h.put)
	})
}

// survey scans the store again and again, and must find all of a txn's keys or none.
func (h *holder) survey() {
	w := h.load.world
	w.when(func() bool { return h.op == nil }, func() {
		h.later(0, func() {
			ask(h, &storecmd.Command{Kind: storecmd.Scan}, func(r storecmd.Result, _ error) {
				found := map[string]int{}
				for _, e := range r.Entries {
					found[e.Key[strings.Index(e.Key, "/"):]]++
				}
				for _, e := range r.Entries {
					if name := e.Key[strings.Index(e.Key, "/"):]; found[name] != h.leases.spread[name] && !w.forked {
						w.Failf("leases: a scan finds %d of the %d keys that were put with %q", found[name], h.leases.spread[name], e.Key)
					}
				}
			})
			w.After(w.Between(0, time.Second), h.survey)
		})
	})
}
