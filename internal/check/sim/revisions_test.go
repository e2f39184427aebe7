package sim

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica"
)

// Every command and scan in these scripts is also checked by the ledger and the auditor.

// An edited is a plan with a change.
type edited func(*topology.Cluster)

// cluster gives each ring a coordinator, and so a clock, of its own.
func (edit edited) cluster(r *rand.Rand) *topology.Cluster {
	c := layout{apart.replicas, [3]topology.NodeID{7, 8, 9}}.cluster(r)
	edit(c)
	return c
}

func (s *storeScript) scanAt(revision uint64) (r storecmd.Result) {
	s.t.Helper()
	s.load.auditor().scanAt(revision, func(results [][]byte) {
		var err error
		r, err = (&storecmd.Command{Kind: storecmd.Scan}).Combine(results)
		s.must(err)
	})
	s.await("a scan", func() bool { return r.Revision != 0 })
	return r
}

// heads returns what each partition has applied, after a sync.
func (s *storeScript) heads() (heads []uint64) {
	s.t.Helper()
	s.load.auditor().readEach(s.load.owners.known, replica.When{}, nil, func(reads []*replica.Read) {
		for _, read := range reads {
			heads = append(heads, read.Applied)
		}
	})
	s.await("the heads", func() bool { return heads != nil })
	return heads
}

func TestAScanAtARevisionHasAPartitionThatIsBehindGetThere(t *testing.T) {
	playStore(t, edited(func(*topology.Cluster) {}), time.Second, func(s *storeScript) {
		s.work(time.Millisecond)
		s.reboot(7) // which puts partition 0 seconds ahead
		s.do(put("a2"))
		revision := s.heads()[0]
		before := s.scanAt(revision)
		s.begin(s.newClient(), put("b2")) // by a client that has seen nothing
		s.await("the put", func() bool { return s.load.clients[1].op == nil })
		if after := s.scanAt(revision); len(before.Entries) != 5 || len(after.Entries) != 5 || s.heads()[1] <= revision {
			t.Errorf("at %d there were %d keys, and then %d", revision, len(before.Entries), len(after.Entries))
		}
	})
}

func TestAStrictScanByHeadSeesAllThatWasAcknowledgedAndWritesNothing(t *testing.T) {
	strict := func(c *topology.Cluster) { setStrict(c, func(bool) bool { return true }) }
	playStore(t, edited(strict), time.Second, func(s *storeScript) {
		for _, coordinator := range ids(7, 8, 9) {
			s.reboot(coordinator)
			s.work(time.Millisecond)
			scans, batches := s.counts["scan at a strict head"], len(s.truth[sharedRing].batches)
			s.load.auditor().scanByHead(func(scan func()) { scan() }, func(storecmd.Result) {})
			s.await("a scan", func() bool { return s.counts["scan at a strict head"] > scans })
			if len(s.truth[sharedRing].batches) != batches {
				t.Error("the scan went through the log")
			}
		}
	})
}

// Between the head and the scan, one client writes to a partition that is ahead, and then another
// to one that is behind. If the head were taken for strict in both stores, the history would not be linearizable.
func TestAScanByHeadIsLinearizableOnlyInAStrictStore(t *testing.T) {
	for strict, want := range map[bool]int{true: 1, false: 2} {
		playStore(t, edited(func(c *topology.Cluster) { setStrict(c, func(bool) bool { return strict }) }), time.Second, func(s *storeScript) {
			s.reboot(7)
			s.do(put("a0"))
			var scan func()
			var found []storecmd.Entry
			s.load.auditor().scanByHead(func(f func()) { scan = f }, func(r storecmd.Result) { found = r.Entries })
			s.await("the head", func() bool { return scan != nil })
			s.do(put("a1"))
			s.client = s.newClient()
			s.do(put("b1"))
			scan()
			if s.await("the scan", func() bool { return found != nil }); len(found) != want {
				t.Errorf("strict %t: the scan has %+v", strict, found)
			}
		})
	}
}

func TestNoRevisionIsShownUntilBothRingsAreAtLevel2(t *testing.T) {
	playStore(t, edited(func(c *topology.Cluster) { c.Level = 0 }), time.Second, func(s *storeScript) {
		s.work(time.Millisecond)
		for _, id := range []topology.RingID{1, 2} {
			s.Node(s.Cluster.Ring(id).Acceptors[0]).Ring(id).Step(func(c *paxos.Core) { c.Raise(topology.Level2) })
		}
		s.RunFor(time.Second)
		if heads := s.heads(); heads[0] != 0 || heads[1] != 0 {
			t.Fatalf("the heads are %v, and the shared ring may yet order a write that has no revision", heads)
		}
		s.raiseLevel(nil, 0)
		s.await("the shared ring", func() bool { return s.truth[sharedRing].last.Level == topology.Level2 })
		s.RunFor(time.Second)
		if heads := s.heads(); heads[0] != merge.FirstRevision || heads[1] != merge.FirstRevision {
			t.Fatalf("the heads of an idle store are %v", heads)
		}
		s.work(time.Millisecond)
		if r := s.scanAt(merge.FirstRevision); len(r.Entries) != 4 || r.Entries[0].Revision != merge.FirstRevision || string(r.Entries[0].Value) != "-1" {
			t.Errorf("at the first revision there is %+v", r.Entries)
		}
	})
}

func TestAWallClockDecadesAheadUsesNoRevisionsUp(t *testing.T) {
	playStore(t, edited(func(*topology.Cluster) {}), time.Second, func(s *storeScript) {
		s.work(time.Millisecond)
		before := s.heads()[0]
		s.Node(7).skew = 60 * 365 * 24 * time.Hour
		s.reboot(7)
		s.work(time.Millisecond)
		if after := s.heads()[0]; after <= before || after > before+before/1000 {
			t.Errorf("revisions went from %d to %d", before, after)
		}
	})
}

// Below feature level 2 sessions end by slots, so a ring must use no more of those than the release did.
func TestALargeMEndsNoSessionEarly(t *testing.T) {
	playStore(t, edited(func(c *topology.Cluster) { c.Level, c.Merge.M = 0, 1_000_000 }), time.Second, func(s *storeScript) {
		s.do(put("a1"))
		began, first := s.now, s.truth[1].last.Slot
		for range 50 {
			s.do(put("a1"))
		}
		if passed := merge.Duration(s.Cluster.Merge.Lambda, s.truth[1].last.Slot-first); passed > s.now-began+time.Second {
			t.Errorf("sessions have aged by %v in %v", passed, s.now-began)
		}
	})
}
