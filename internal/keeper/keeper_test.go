package keeper

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/services"
	"github.com/mrpd/mrpd/services/mrpstore"
)

// A fakeStore is one partition's state machine, with no ring. The simulator tests the rest.
type fakeStore struct {
	t        *testing.T
	machine  services.StateMachine
	service  topology.Service
	topology uint64
	stamp    services.Stamp
	writes   int
	full     bool
}

func newFakeStore(t *testing.T) *fakeStore {
	s := &fakeStore{t: t, service: topology.Service{Partitions: []topology.Partition{{Ring: 1, Replicas: []topology.NodeID{1}}}}, stamp: services.Stamp{Revision: 1}}
	var err error
	s.machine, err = mrpstore.New(mrpstore.Options{})(services.Partition{Count: 1, Of: func(string) int { return 0 }})
	s.must(err)
	return s
}

func (s *fakeStore) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *fakeStore) Now() time.Duration                   { return s.stamp.Elapsed }
func (s *fakeStore) Service() (*topology.Service, uint64) { return &s.service, s.topology }
func (s *fakeStore) Probe([]int, []byte) error            { return nil }
func (s *fakeStore) Full(int) bool                        { return s.full }
func (s *fakeStore) Refusal(int) error                    { return nil }

func (s *fakeStore) Glance(_ int, query []byte) ([]byte, error) { return s.machine.Query(query) }

func (s *fakeStore) Read(_ int, queries [][]byte) (results [][]byte, _ error) {
	for _, query := range queries {
		result, err := s.machine.Query(query)
		s.must(err)
		results = append(results, result)
	}
	return results, nil
}

func (s *fakeStore) Write(_ []int, commands [][]byte) (results [][]byte, _ error) {
	s.writes++
	for _, command := range commands {
		s.stamp.Revision++
		s.machine.(services.Stamper).Stamp(s.stamp)
		result, err := s.machine.Apply(command)
		s.must(err)
		results = append(results, result)
	}
	return results, nil
}

// each runs a command for the leases from first to last.
func (s *fakeStore) each(kind storecmd.Kind, first, last uint64, ttl time.Duration) {
	var commands []storecmd.LeaseCommand
	for id := first; id <= last; id++ {
		commands = append(commands, storecmd.LeaseCommand{Kind: kind, ID: id, TTL: ttl})
	}
	_, err := s.Write(nil, encode(commands))
	s.must(err)
}

func (s *fakeStore) run(k *Leases, d time.Duration) {
	for end := s.Now() + d; s.Now() < end; s.stamp.Elapsed += LeasesEvery {
		s.must(k.Round(s))
	}
}

func TestManyLeasesEndTogetherInFewRequests(t *testing.T) {
	const leases = 5 * batch
	s, k := newFakeStore(t), NewLeases(1, 0)
	s.each(storecmd.LeaseGrant, 1, leases, 3*time.Second)
	if s.run(k, 3*time.Second); k.Count() != leases || s.writes != 1 {
		t.Fatalf("before their time, %d leases are left after %d writes", k.Count(), s.writes)
	}
	s.run(k, 2*LeasesEvery)
	if _, idle := k.Idle(); !idle || s.writes != 1+2*5 {
		t.Fatalf("after their time, %d leases are left after %d writes", k.Count(), s.writes)
	}
}

func TestRevokedLeasesLeaveNoTimersAndDelayNoOther(t *testing.T) {
	s, k := newFakeStore(t), NewLeases(1, 0)
	s.each(storecmd.LeaseGrant, 1, 1, 6*time.Second)
	for first := uint64(2); s.Now() < 5*time.Second; first += staleTimers / 2 {
		s.each(storecmd.LeaseGrant, first, first+staleTimers/2-1, time.Hour)
		s.run(k, LeasesEvery)
		s.each(storecmd.LeaseRevoke, first, first+staleTimers/2-1, 0)
		if s.run(k, LeasesEvery); len(k.timers.byID) > 2*staleTimers {
			t.Fatalf("the keeper has %d timers for one lease", len(k.timers.byID))
		}
	}
	s.run(k, 1500*time.Millisecond)
	if k.Count() != 0 {
		t.Fatal("the sweeps have started the first lease afresh")
	}
}

func TestALeaseThatALossBringsBackStillEnds(t *testing.T) {
	s, before, k := newFakeStore(t), newFakeStore(t), NewLeases(1, 0)
	s.each(storecmd.LeaseGrant, 1, 1, time.Second)
	before.each(storecmd.LeaseGrant, 1, 1, time.Second)
	s.each(storecmd.LeaseGrant, 2, 2, time.Hour)
	s.run(k, 2*time.Second)
	s.machine = before.machine
	before.each(storecmd.LeaseGrant, 2, 2, time.Hour)
	if s.run(k, 2*time.Second); k.Count() != 1 {
		t.Fatalf("%d leases are left, not the long one alone", k.Count())
	}
}

func TestHistoryFollowsTheLatestFileOfItsCluster(t *testing.T) {
	s := newFakeStore(t)
	for _, step := range []struct {
		what     string
		cluster  string
		topology uint64
		time     time.Duration
		writes   int
	}{
		{"the defaults", "first", 1, 0, 0},
		{"a change", "first", 5, time.Hour, 1},
		{"a node that has missed it", "first", 4, time.Minute, 0},
		{"a restored cluster, whose revisions start again", "second", 1, time.Minute, 1},
	} {
		s.topology, s.service.History.Time, s.writes = step.topology, step.time, 0
		for k := NewHistory(1, step.cluster, 0); s.writes <= step.writes; {
			_, idle, err := k.Round(s)
			if s.must(err); idle {
				break
			}
		}
		if s.writes != step.writes {
			t.Errorf("%s: %d writes, not %d", step.what, s.writes, step.writes)
		}
	}
}

// settle runs a keeper until it is idle.
func (s *fakeStore) settle(k *History) {
	s.t.Helper()
	for range 5 {
		_, idle, err := k.Round(s)
		if s.must(err); idle {
			return
		}
	}
	s.t.Fatal("the keeper does not come to rest")
}

func (s *fakeStore) quota() uint64 {
	query := storecmd.Command{Kind: storecmd.Usage}
	result, err := s.Glance(0, query.Encode())
	s.must(err)
	r, err := query.Answer([][]byte{result})
	s.must(err)
	return r.Usage[0].Quota
}

func TestALateOrderCannotUndoAChangeOfQuota(t *testing.T) {
	s, k := newFakeStore(t), NewHistory(1, "cluster", 0)
	setQuota := func(bytes int64) {
		s.topology++
		s.service.SetQuota(bytes, s.topology)
	}
	setQuota(1000)
	late := storecmd.Config{Cluster: k.cluster, Topology: s.topology, Quota: storecmd.QuotaOf(1000)}
	setQuota(0)
	s.settle(k)
	if s.must(k.configure(s, late)); s.quota() != 0 {
		t.Errorf("an order from between two changes has set a quota of %d", s.quota())
	}
	setQuota(2000)
	if s.settle(k); s.quota() != 2000 {
		t.Errorf("the quota is %d, not 2000", s.quota())
	}

	// A cluster that is restored from a backup has a file that has never changed.
	s.topology, s.service.QuotaSince, s.service.Quota = 1, 0, 3000
	if s.settle(NewHistory(1, "restored", 0)); s.quota() != 3000 {
		t.Errorf("after a restore the quota is %d, not 3000", s.quota())
	}
}

func TestAFullDiskDropsHistory(t *testing.T) {
	s, k := newFakeStore(t), NewHistory(1, "cluster", 0)
	for _, kind := range []storecmd.Kind{storecmd.Put, storecmd.Delete} {
		_, err := s.Write(nil, [][]byte{(&storecmd.Command{Kind: kind, Key: "k", Value: []byte("v")}).Encode()})
		s.must(err)
	}
	for range 3 {
		if _, idle, err := k.Round(s); err != nil || idle {
			t.Fatalf("with room on the disk, history has gone early (%v)", err)
		}
	}
	s.full = true
	s.settle(k)
}

// setHome gives all the keys to a partition, as far as keepers can tell.
func (s *fakeStore) setHome(partition int) {
	s.service.Owners = &ownership.Table{Map: ownership.Map{Spans: []ownership.Span{{Owner: partition}}}}
}

func TestOnlyTheHomesKeeperEndsLeasesAndANewHomeStartsThemAfresh(t *testing.T) {
	const ttl = 3 * time.Second
	s, k := newFakeStore(t), NewLeases(1, 0)
	s.each(storecmd.LeaseGrant, 1, 1, ttl)
	s.run(k, ttl-2*LeasesEvery)
	s.setHome(1)
	if s.run(k, 3*ttl); s.writes != 1 {
		t.Fatalf("a keeper that is not the home's has made %d writes", s.writes-1)
	}
	s.setHome(0)
	if s.run(k, ttl); k.Count() != 1 {
		t.Fatal("the lease has ended early at its new home")
	}
	if s.run(k, 2*LeasesEvery); k.Count() != 0 {
		t.Fatal("the lease does not end at its new home")
	}
}

func TestAPartitionIsGivenTheQuotaOnceItOwnsKeys(t *testing.T) {
	s, k := newFakeStore(t), NewHistory(1, "cluster", 0)
	s.topology = 1
	s.service.SetQuota(1000, s.topology)
	s.setHome(1)
	if s.settle(k); s.writes != 0 {
		t.Fatalf("it has made %d writes to a partition that would refuse them", s.writes)
	}
	s.setHome(0)
	if s.settle(k); s.quota() != 1000 {
		t.Errorf("the quota is %d, not 1000", s.quota())
	}
}
