package mrpstore

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/services"
)

// A leaseStore is two partitions, of the keys before "b" and of the rest.
type leaseStore struct {
	*testing.T
	layout   command.Layout
	machines [2]*machine
	revision uint64
}

func newLeaseStore(t *testing.T) *leaseStore {
	s := &leaseStore{T: t, revision: 100, layout: command.Layout{
		Service: &topology.Service{Range: true, SharedRing: 9, Partitions: []topology.Partition{{}, {From: "b"}}},
		Level:   topology.Level2, Limits: topology.Limits{Message: 1 << 20},
	}}
	for p := range s.machines {
		s.machines[p] = must(New(Options{})(services.Partition{Index: p, Count: 2, Of: s.layout.PartitionOf})).(*machine)
	}
	return s
}

func (s *leaseStore) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func runOn[R any](s *leaseStore, c command.Command[R]) (none R, _ error) {
	plan, err := c.Plan(s.layout)
	if err != nil {
		return none, err
	}
	s.revision++
	var results [][]byte
	for _, p := range plan.Partitions {
		s.machines[p].Stamp(services.Stamp{Revision: s.revision, Time: time.Unix(int64(s.revision), 0)})
		result, err := s.machines[p].Apply(c.Append(nil))
		s.must(err)
		results = append(results, result)
	}
	return c.Answer(results)
}

func (s *leaseStore) grant(id uint64) (uint64, error) {
	r, err := runOn(s, &storecmd.LeaseCommand{Kind: storecmd.LeaseGrant, ID: id, TTL: time.Second})
	if err != nil {
		return 0, err
	}
	return r.Leases[0].ID, nil
}

func (s *leaseStore) put(key string, lease uint64) error {
	_, err := runOn(s, &storecmd.Command{Kind: storecmd.Put, Key: key, Lease: lease})
	return err
}

func (s *leaseStore) keys(lease uint64) (keys []string, pages int) {
	for c, more := (storecmd.LeaseCommand{Kind: storecmd.LeaseKeys, ID: lease}), true; more; pages++ {
		r, err := runOn(s, &c)
		s.must(err)
		if keys, more = append(keys, r.Keys...), r.More; more {
			c.After = keys[len(keys)-1]
		}
	}
	return keys, pages
}

// restart replaces each machine by one that is restored from its snapshot.
func (s *leaseStore) restart() {
	for p, m := range s.machines {
		snapshot, err := m.Snapshot()
		s.must(err)
		var saved bytes.Buffer
		_, err = snapshot.Save(&saved)
		s.must(err)
		s.machines[p] = &machine{partition: m.partition, table: newTable()}
		s.must(s.machines[p].Restore(&saved))
		if got, want := s.machines[p].table.leases.byID.Items(), m.table.leases.byID.Items(); !slices.Equal(got, want) {
			s.Fatalf("the leases %v were restored as %v", want, got)
		}
	}
}

func TestALeaseTakesJustTheKeysThatAreStillUnderIt(t *testing.T) {
	s := newLeaseStore(t)
	for _, id := range []uint64{1, 2} {
		_, err := s.grant(id)
		s.must(err)
	}
	for _, key := range []string{"a", "a deleted", "b", "b freed", "b moved"} {
		s.must(s.put(key, 1))
	}
	s.must(s.put("b freed", 0))
	s.must(s.put("b moved", 2))
	_, err := runOn(s, &storecmd.Command{Kind: storecmd.Delete, Key: "a deleted"})
	s.must(err)
	s.must(s.put("a deleted", 0))
	for _, when := range []string{"before", "after"} {
		if keys, _ := s.keys(1); !slices.Equal(keys, []string{"a", "b"}) {
			t.Errorf("%s a restart the lease has the keys %q", when, keys)
		}
		s.restart()
	}
	_, err = runOn(s, &storecmd.LeaseCommand{Kind: storecmd.LeaseRevoke, ID: 1})
	s.must(err)
	s.restart()
	left, err := runOn(s, &storecmd.Command{Kind: storecmd.Scan})
	if s.must(err); len(left.Entries) != 3 || left.Entries[0].Key != "a deleted" || left.Entries[1].Key != "b freed" || left.Entries[2].Lease != 2 {
		t.Errorf("its end leaves %+v", left.Entries)
	}
	if err := s.put("b", 1); !errors.Is(err, fault.ErrNoLease) {
		t.Errorf("a put under it then gives %v", err)
	}
}

func TestLeaseIDsNeverClash(t *testing.T) {
	s := newLeaseStore(t)
	chosen, err := s.grant(s.revision + 2) // the revision of the next grant
	s.must(err)
	if id, err := s.grant(0); id != chosen+1 || err != nil {
		t.Errorf("beside the chosen lease %d, a grant gives %d, %v", chosen, id, err)
	}
	if _, err := s.grant(chosen); !errors.Is(err, fault.ErrExists) {
		t.Errorf("a second grant of one id gives %v", err)
	}
}

func TestALeasesKeysComeInPagesWithNoGap(t *testing.T) {
	s := newLeaseStore(t)
	id, err := s.grant(0)
	s.must(err)
	var want []string
	for i := range 100 {
		want = append(want, fmt.Sprint(string("ab"[i%2]), i, strings.Repeat("x", 4000)))
		s.must(s.put(want[i], id))
	}
	slices.Sort(want)
	if got, pages := s.keys(id); !slices.Equal(got, want) || pages < 3 {
		t.Errorf("%d pages hold %d of %d keys", pages, len(got), len(want))
	}
}

func TestLeasesAndTheirKeysAreBounded(t *testing.T) {
	s := newLeaseStore(t)
	id, err := s.grant(0)
	s.must(err)
	s.machines[0].table.leases.keyCounts[id] = storecmd.MaxLeaseKeys - 1
	s.must(s.put("a", id))
	s.must(s.put("a", id))
	if err := s.put("a2", id); !errors.Is(err, fault.ErrFull) {
		t.Errorf("a key too many gives %v", err)
	}
	table := s.machines[0].table.leases.byID
	for next := id + 1000; table.Len() < storecmd.MaxLeases; next++ {
		table.Load(storecmd.Lease{ID: next})
	}
	s.machines[1].table.leases.byID = table.Copy()
	if _, err := s.grant(0); !errors.Is(err, fault.ErrFull) {
		t.Errorf("a lease too many gives %v", err)
	}
}

func TestLeasesAreRefusedByName(t *testing.T) {
	grant := storecmd.LeaseCommand{Kind: storecmd.LeaseGrant, TTL: time.Second}
	for want, change := range map[string]func(*command.Layout, *storecmd.LeaseCommand){
		"feature level 2": func(l *command.Layout, _ *storecmd.LeaseCommand) { l.Level = topology.Level1 },
		"shared_ring":     func(l *command.Layout, _ *storecmd.LeaseCommand) { l.SharedRing = 0 },
		"time to live":    func(_ *command.Layout, c *storecmd.LeaseCommand) { c.TTL = -time.Second },
		"only a node":     func(_ *command.Layout, c *storecmd.LeaseCommand) { c.Kind = storecmd.LeaseExpire },
	} {
		s, c := newLeaseStore(t), grant
		change(&s.layout, &c)
		if _, err := runOn(s, &c); !errors.Is(err, fault.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q is missing from %v", want, err)
		}
	}
}
