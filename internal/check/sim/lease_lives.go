package sim

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/services"
)

// A life is what has truly happened to one lease. Times are those at which the first replica
// applied a command.
type life struct {
	storecmd.Lease
	owedUntil time.Duration // its time to live, from its grant or last renewal
	expiredAt time.Duration // when a keeper's order first ended it, or zero
	revision  uint64        // of its revocation
	revokedIn []int         // partitions
	owners    int           // how many had keys then
}

func (l *leaseLoad) life(granted uint64) *life {
	i := slices.IndexFunc(l.lives, func(life *life) bool { return life.Granted == granted })
	if i < 0 {
		l.lives, i = append(l.lives, &life{Lease: storecmd.Lease{Granted: granted}}), len(l.lives)
	}
	return l.lives[i]
}

// A storeMachine is all that the store's state machine implements.
type storeMachine interface {
	services.StateMachine
	services.Stamper
	services.Voter
	services.Mover
}

// A leaseMachine checks each command about leases against their lives, until a ring starts a
// new history.
type leaseMachine struct {
	storeMachine
	*leaseLoad
	partition int
}

func (l *leaseLoad) checked(factory services.Factory) services.Factory {
	return func(p services.Partition) (services.StateMachine, error) {
		m, err := factory(p)
		l.world.must(err)
		return leaseMachine{m.(storeMachine), l, p.Index}, nil
	}
}

func (m leaseMachine) Apply(command []byte) ([]byte, error) {
	w := m.world
	if !storecmd.IsLease(command) || w.forked {
		return m.storeMachine.Apply(command)
	}
	c, err := storecmd.DecodeLease(command)
	w.must(err)
	before := m.query(storecmd.Command{Kind: storecmd.Scan}).Entries
	result, err := m.storeMachine.Apply(command)
	w.must(err)
	r, err := storecmd.DecodeLeaseResult(result)
	w.must(err)
	first := !m.applied[r.Revision]
	m.applied[r.Revision] = true
	if first {
		m.note(&c, &r)
	}
	if c.Kind == storecmd.LeaseRevoke && r.Status == storecmd.OK {
		m.checkRevocation(r.Leases[0], r.Revision, before)
	}
	return result, nil
}

// note takes a command that no replica has applied before, and requires that no lease ends early.
func (l *leaseLoad) note(c *storecmd.LeaseCommand, r *storecmd.LeaseResult) {
	w := l.world
	byKeeper := c.Revision != 0
	if r.Status != storecmd.OK {
		if r.Status == storecmd.Conflict {
			w.Count("expiry beaten by a renewal")
		} else if byKeeper {
			w.Count("keeper's order late or repeated")
		}
		return
	}
	life := l.life(r.Leases[0].Granted)
	switch life.Lease = r.Leases[0]; {
	case c.Kind == storecmd.LeaseGrant || c.Kind == storecmd.LeaseRenew:
		fastest := 1.0 // a keeper can do no better than its monotonic clock
		for _, n := range w.Nodes {
			fastest = max(fastest, n.rate)
		}
		life.owedUntil = w.now + time.Duration(float64(life.TTL)/fastest)
	case byKeeper && life.expiredAt == 0:
		life.expiredAt = w.now
		w.Count("lease expired")
	}
	if life.expiredAt != 0 && life.expiredAt < life.owedUntil {
		w.Failf("leases: %+v ended at %v, and should have lasted until %v", life.Lease, life.expiredAt, life.owedUntil)
	}
}

// checkRevocation requires that a lease's keys, and no others, have just been deleted, and at
// the same revision in every partition.
func (m leaseMachine) checkRevocation(lease storecmd.Lease, revision uint64, before []storecmd.Entry) {
	w, life := m.world, m.life(lease.Granted)
	if life.revision != 0 && life.revision != revision {
		w.Failf("leases: %d ends at revision %d, and in partition %d at %d", lease.ID, life.revision, m.partition, revision)
	}
	life.owners = len(m.load.ledger.table.Map.Owners())
	if life.revision = revision; !slices.Contains(life.revokedIn, m.partition) {
		life.revokedIn = append(life.revokedIn, m.partition)
	}
	var want, got []string
	for _, e := range before {
		if e.Lease == lease.ID {
			want = append(want, e.Key)
		}
	}
	for _, change := range m.query(storecmd.Command{Kind: storecmd.Changes, After: revision - 1}).Changes {
		if change.Version == 0 && change.Revision == revision {
			got = append(got, change.Key)
		}
	}
	if !slices.Equal(got, want) {
		w.Failf("leases: %d had the keys %q in partition %d, and its end deleted %q", lease.ID, want, m.partition, got)
	}
}

func (m leaseMachine) query(c storecmd.Command) storecmd.Result {
	c.Format2 = true
	result, err := m.Query(c.Encode())
	m.world.must(err)
	r, err := c.Answer([][]byte{result})
	m.world.must(err)
	return r
}
