package sim

import (
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// A leaseScript is a storeScript with keepers on nodes 1 to 3. Whatever it does, a lease that
// ends early or leaves a key behind fails it.
type leaseScript struct {
	*storeScript
	leases *leaseLoad
	holder *holder
}

func playLeases(t *testing.T, play func(*leaseScript)) {
	t.Helper()
	playLeasesOn(t, apart, play)
}

func playLeasesOn(t *testing.T, l plan, play func(*leaseScript)) {
	t.Helper()
	playStore(t, l, 0, func(store *storeScript) {
		s := &leaseScript{storeScript: store, leases: store.load.keepLeases()}
		s.holder = s.leases.newHolder()
		s.reboot(1, 2, 3, 4, 5, 6)
		s.RunFor(time.Second)
		play(s)
	})
}

func answer[R any](s *leaseScript, c command.Command[R]) (result R, err error) {
	s.t.Helper()
	ask(s.holder, c, func(r R, refusal error) { result, err = r, refusal })
	s.await("an answer", func() bool { return s.holder.op == nil })
	return result, err
}

// grant returns a new lease that has a key in each partition.
func (s *leaseScript) grant(id uint64, ttl time.Duration) *life {
	s.t.Helper()
	r, err := answer(s, &storecmd.LeaseCommand{Kind: storecmd.LeaseGrant, ID: id, TTL: ttl})
	s.must(err)
	for _, key := range []string{"a/leased", "b/leased"} {
		_, err := answer(s, &storecmd.Command{Kind: storecmd.Put, Key: key, Lease: r.Leases[0].ID})
		s.must(err)
	}
	return s.leases.life(r.Leases[0].Granted)
}

func (s *leaseScript) renew(l *life) error {
	s.t.Helper()
	_, err := answer(s, &storecmd.LeaseCommand{Kind: storecmd.LeaseRenew, ID: l.ID})
	return err
}

func (s *leaseScript) awaitEnd(l *life) time.Duration {
	s.t.Helper()
	return s.await("the lease to end", func() bool { return len(l.revokedIn) == 2 })
}

// holdUp delays the keepers' next order of a kind, and returns once that is on its way.
func (s *leaseScript) holdUp(kind storecmd.Kind, d time.Duration) {
	s.t.Helper()
	sent := false
	s.leases.holdUp = func(commands [][]byte) (time.Duration, bool) {
		if c, _ := storecmd.DecodeLease(commands[0]); c.Kind != kind || sent {
			return 0, false
		}
		sent = true
		return d, false
	}
	s.await("a keeper's order", func() bool { return sent })
}

func TestALeaseEndsOnTimeWhateverTheWallClocksDo(t *testing.T) {
	playLeases(t, func(s *leaseScript) {
		orders := 0
		s.leases.holdUp = func([][]byte) (time.Duration, bool) { orders++; return 0, false }
		l := s.grant(0, 2*time.Second)
		for _, jump := range []time.Duration{time.Hour, -3 * time.Hour, 0} {
			for _, n := range s.Nodes {
				n.skew += jump
			}
			s.RunFor(1500 * time.Millisecond)
			s.must(s.renew(l))
		}
		if took := s.awaitEnd(l); took > 2500*time.Millisecond {
			t.Errorf("a lease of 2s ended %v after its renewal", took)
		}
		if _, err := answer(s, &storecmd.Command{Kind: storecmd.Put, Key: "b/late", Lease: l.ID}); !errors.Is(err, fault.ErrNoLease) {
			t.Errorf("a put under a lease that has ended gives %v", err)
		}
		if s.RunFor(3 * time.Second); orders != 2 {
			t.Errorf("three keepers sent %d orders, not one expiry and one revocation", orders)
		}
	})
}

func TestRingsRestUnderALongLease(t *testing.T) {
	playLeases(t, func(s *leaseScript) {
		l := s.grant(0, time.Hour)
		s.awaitRest()
		_, err := answer(s, &storecmd.LeaseCommand{Kind: storecmd.LeaseRevoke, ID: l.ID})
		s.must(err)
	})
}

func TestALateExpiryLosesToARenewal(t *testing.T) {
	playLeases(t, func(s *leaseScript) {
		l := s.grant(0, 2*time.Second)
		s.holdUp(storecmd.LeaseExpire, 100*time.Millisecond)
		s.must(s.renew(l))
		if s.awaitEnd(l); s.counts["expiry beaten by a renewal"] != 1 {
			t.Error("the expiry did not come after the renewal")
		}
	})
}

func TestAnExpiredLeaseCannotBeRenewedOrTakenForItsSuccessor(t *testing.T) {
	playLeases(t, func(s *leaseScript) {
		first := s.grant(7, time.Second)
		s.holdUp(storecmd.LeaseRevoke, time.Second)
		if err := s.renew(first); !errors.Is(err, fault.ErrNoLease) {
			t.Errorf("renewing a lease that has expired gives %v", err)
		}
		s.awaitEnd(first) // by the second keeper
		if s.now >= s.leases.ordersDue {
			t.Fatal("the first keeper's order is not late")
		}
		s.awaitEnd(s.grant(7, 3*time.Second))
	})
}

func TestANewKeeperStartsAfreshAndOneIsEnough(t *testing.T) {
	playLeases(t, func(s *leaseScript) {
		l := s.grant(0, 3*time.Second)
		s.RunFor(2 * time.Second)
		s.must(s.renew(l))
		s.reboot(3)
		s.Node(1).crash(true)
		s.Node(2).crash(true)
		s.awaitEnd(l)
		s.Node(1).boot()
		s.Node(2).boot()
	})
}

func TestAnOutageDoesNotCountAgainstALease(t *testing.T) {
	const ttl, outage = 8 * time.Second, 12 * time.Second
	for name, strike := range map[string]func(*leaseScript){
		"no acceptor": func(s *leaseScript) { s.restart(s.Node(7), outage) },
		"frozen replicas": func(s *leaseScript) {
			for _, id := range ids(1, 2, 3) {
				s.Node(id).freeze(outage)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			playLeases(t, func(s *leaseScript) {
				l := s.grant(0, ttl)
				s.RunFor(time.Second)
				strike(s)
				s.RunFor(outage + ttl - 2*time.Second)
				s.must(s.renew(l))
				s.awaitEnd(l)
			})
		})
	}
}

// A strictLayout is that of a strict store.
type strictLayout struct{ layout }

func (l strictLayout) cluster(random *rand.Rand) *topology.Cluster {
	c := l.layout.cluster(random)
	c.Services[0].Strict = true
	return c
}

func TestALeaseDoesNotAgeWhileAnotherRingStopsAStrictStoresWrites(t *testing.T) {
	const ttl, outage = 12 * time.Second, 10 * time.Second
	// The keepers' nodes are members of the ring that stops, so they refuse writes and hold none.
	together := layout{[2][]topology.NodeID{{1, 2, 3}, {1, 2, 3, 4, 5}}, [3]topology.NodeID{7, 6, 7}}
	playLeasesOn(t, strictLayout{together}, func(s *leaseScript) {
		l := s.grant(0, ttl)
		s.restart(s.Node(6), outage)
		s.RunFor(outage + ttl/2)
		s.must(s.renew(l))
		s.awaitEnd(l)
	})
}

func TestAHolderHasTimeToComeBackAfterWritesWereRefused(t *testing.T) {
	playLeases(t, func(s *leaseScript) {
		l := s.grant(0, time.Second)
		for _, outage := range []time.Duration{4 * time.Second, 5 * time.Second} {
			until := s.now + outage
			s.leases.holdUp = func([][]byte) (time.Duration, bool) { return 0, s.now < until }
			s.RunFor(outage + 1500*time.Millisecond)
			s.must(s.renew(l))
		}
		s.awaitEnd(l)
	})
}

func TestADeadPartitionStopsNoRenewalAndItsLeasesWedgeNoOther(t *testing.T) {
	playLeases(t, func(s *leaseScript) {
		kept, abandoned := s.grant(0, 2*time.Second), s.grant(0, time.Second)
		s.RunFor(500 * time.Millisecond)
		s.load.eachReplica([]int{1}, (*host).stop)
		for range 6 {
			s.must(s.renew(kept))
			s.do(put("a1"))
			s.RunFor(time.Second)
		}
		s.load.eachReplica([]int{1}, (*host).start)
		s.awaitEnd(abandoned)
		s.awaitEnd(kept)
	})
}

func TestKeepersSetTheBoundsOnHistoryAndHaveAnIdlePartitionDropIt(t *testing.T) {
	playLeases(t, func(s *leaseScript) {
		s.do(put("b1"))
		s.leases.history = topology.History{Time: 4 * time.Second, Size: 1 << 20}
		usage := func() storecmd.PartitionUsage {
			r, err := answer(s, &storecmd.Command{Kind: storecmd.Usage})
			s.must(err)
			return r.Usage[1]
		}
		s.RunFor(2 * time.Second)
		if u := usage(); u.Config.HistoryTime != 4*time.Second || u.Config.HistoryBytes != 1<<20 || u.HistoryBytes == 0 {
			t.Errorf("before its history is due, the partition has %+v", u)
		}
		s.RunFor(6 * time.Second)
		if u := usage(); u.HistoryBytes != 0 {
			t.Errorf("after its history is due, the partition has %+v", u)
		}
		s.awaitRest()
	})
}
