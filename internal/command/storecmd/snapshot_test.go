package storecmd_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/services"
	"github.com/mrpd/mrpd/services/mrpstore"
)

// A store is real partitions with no rings, as a storecmd.Partitions.
type store struct {
	*testing.T
	layout   command.Layout
	machines []services.StateMachine
	revision uint64
	strict   bool
	between  func() // runs before each ReadAt

	fetched, rounds, ordered int
}

func newStore(t *testing.T, n int, byRange bool) *store {
	s := &store{T: t, revision: 1, between: func() {}, layout: command.Layout{
		Service: &topology.Service{Name: topology.StoreService, Range: byRange, SharedRing: 1},
		Limits:  topology.Limits{Message: 16 << 20}, Level: topology.Level2,
	}}
	for i := range n {
		s.layout.Partitions = append(s.layout.Partitions, topology.Partition{From: key(i * 100 / n)})
		m, err := mrpstore.New(mrpstore.Options{})(services.Partition{Index: i, Count: n, Of: s.layout.PartitionOf})
		s.must(err)
		s.machines = append(s.machines, m)
	}
	return s
}

func key(i int) string { return fmt.Sprintf("k%02d", i) }

func (s *store) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *store) apply(c storecmd.Command) {
	plan, err := c.Plan(s.layout)
	s.must(err)
	s.revision++
	for _, p := range plan.Partitions {
		s.machines[p].(services.Stamper).Stamp(services.Stamp{Revision: s.revision})
		_, err := s.machines[p].Apply(c.Encode())
		s.must(err)
	}
}

func (s *store) put(i, size int) {
	s.apply(storecmd.Command{Kind: storecmd.Put, Key: key(i), Value: make([]byte, size)})
}

func (s *store) query(p int, commands [][]byte) (results [][]byte) {
	for _, c := range commands {
		s.machines[p].(services.Stamper).Stamp(services.Stamp{Revision: s.revision})
		result, err := s.machines[p].Query(c)
		s.must(err)
		results, s.fetched = append(results, result), s.fetched+len(result)
	}
	return results
}

func (s *store) Head() (uint64, error) {
	if s.strict {
		return s.revision, nil
	}
	return 0, nil
}

func (s *store) ReadAt(revision uint64, commands [][][]byte) (results [][][]byte, _ error) {
	s.between()
	s.rounds++
	for p := range commands {
		results = append(results, s.query(p, commands[p]))
	}
	return results, nil
}

func (s *store) Order(commands [][]byte, _ bool) (results [][][]byte, _ error) {
	s.ordered++
	for p := range s.machines {
		results = append(results, s.query(p, commands))
	}
	return results, nil
}

// whole answers a command by asking each partition for all of it.
func (s *store) whole(c storecmd.Command) storecmd.Result {
	results, _ := s.Order([][]byte{c.Encode()}, true)
	r, err := s.answer(c, results, 0)
	s.must(err)
	return r
}

func (s *store) answer(c storecmd.Command, results [][][]byte, i int) (storecmd.Result, error) {
	var each [][]byte
	for _, list := range results {
		each = append(each, list[i])
	}
	r, err := c.Answer(each)
	if len(r.Entries) == 0 {
		r.Entries = nil
	}
	return r, err
}

func (s *store) read(commands ...storecmd.Command) [][][]byte {
	s.fetched, s.rounds, s.ordered = 0, 0, 0
	var encoded [][]byte
	for _, c := range commands {
		encoded = append(encoded, c.Encode())
	}
	results, err := storecmd.ReadSnapshot(s.layout, s, len(s.machines), encoded)
	s.must(err)
	return results
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func TestAScanInSharesIsOneSnapshotOfTheWholePage(t *testing.T) {
	toppedUp := 0
	for seed := range uint64(120) {
		r := rand.New(rand.NewPCG(seed, 0))
		s := newStore(t, pick(r, 2, 3, 17), r.IntN(2) == 0)
		write := func() { s.put(r.IntN(100), pick(r, 0, 10, 10, 100, 100, 3000)) }
		for range r.IntN(150) {
			write()
		}
		s.strict, s.between = r.IntN(2) == 0, write
		var commands []storecmd.Command
		var want []storecmd.Result
		for range 1 + r.IntN(3) {
			c := storecmd.Command{
				Kind: storecmd.Scan, From: pick(r, "", key(r.IntN(100))), Prefix: pick(r, "", "", "k1"),
				Limit: pick[uint32](r, 0, 0, 1, 2, 10, 40), MaxBytes: pick[uint32](r, 0, 1, 200, 1000, 5000),
			}
			if c.Format2 = r.IntN(4) > 0; c.Format2 {
				c.Count, c.KeysOnly, c.MayBeEmpty = r.IntN(2) == 0, r.IntN(4) == 0, r.IntN(4) == 0
				c.Revision = pick(r, 0, 0, 1+r.Uint64N(s.revision))
			}
			if r.IntN(10) == 0 {
				c = storecmd.Command{Kind: storecmd.Txn, Format2: c.Format2, Ops: []storecmd.Op{{Kind: storecmd.Read, Key: key(1)}, {Kind: storecmd.Read, Key: key(98)}}}
			}
			commands, want = append(commands, c), append(want, s.whole(c))
		}
		results := s.read(commands...)
		for i, c := range commands {
			if got, err := s.answer(c, results, i); err != nil || !reflect.DeepEqual(got, want[i]) {
				t.Fatalf("seed %d: %+v gave %d entries up to %q at %d, %v; want %d up to %q at %d",
					seed, c, len(got.Entries), got.Next, got.Revision, err, len(want[i].Entries), want[i].Next, want[i].Revision)
			}
		}
		if s.strict && s.ordered > 0 || s.ordered > 1 || s.rounds > len(s.machines)+1 {
			t.Fatalf("seed %d: %d rounds, and %d through the log", seed, s.rounds, s.ordered)
		}
		if s.rounds > 1 {
			toppedUp++
		}
	}
	if toppedUp < 20 {
		t.Errorf("only %d requests needed a second round", toppedUp)
	}
}

func TestAScanCostsWhatItReturns(t *testing.T) {
	for _, byRange := range []bool{false, true} {
		for size, c := range map[int]storecmd.Command{
			2 << 20:  {Kind: storecmd.Scan, Limit: 1},
			10 << 10: {Kind: storecmd.Scan, MaxBytes: 100 << 10},
		} {
			s := newStore(t, 17, byRange)
			for i := 0; i < 100; i += 1 + size>>19 {
				s.put(i, size)
			}
			r, err := s.answer(c, s.read(c), 0)
			s.must(err)
			if returned := len(r.Entries) * size; returned == 0 || s.fetched > 3*returned {
				t.Errorf("by range %t: %+v fetched %d bytes to return %d", byRange, c, s.fetched, returned)
			}
		}
	}
}

func TestBelowLevel2AScanReturnsOnlyItsPage(t *testing.T) {
	s := newStore(t, 17, true)
	for i := range 100 {
		s.put(i, 1000)
	}
	s.layout.Level = topology.Level1
	c, returned := storecmd.Command{Kind: storecmd.Scan, Limit: 1}, 0
	results := s.read(c)
	for _, list := range results {
		returned += len(list[0])
	}
	if r, err := s.answer(c, results, 0); err != nil || len(r.Entries) != 1 || r.Next != key(1) || returned > 1500 || s.rounds > 0 {
		t.Errorf("%d entries up to %q in %d bytes after %d reads by revision, %v", len(r.Entries), r.Next, returned, s.rounds, err)
	}
}

func TestOnlyAScanThatNamesItsRevisionIsRefusedWhenHistoryGoes(t *testing.T) {
	s := newStore(t, 2, true)
	s.put(1, 1)
	s.strict, s.between = true, func() {
		s.put(1, 2)
		s.apply(storecmd.Command{Kind: storecmd.Compact, Revision: s.revision})
	}
	c := storecmd.Command{Kind: storecmd.Scan, Format2: true}
	if r, err := s.answer(c, s.read(c), 0); err != nil || len(r.Entries) != 1 || len(r.Entries[0].Value) != 2 {
		t.Errorf("the latest: %+v, %v", r, err)
	}
	c.Revision = s.revision
	if _, err := s.answer(c, s.read(c), 0); !errors.Is(err, fault.ErrCompacted) {
		t.Errorf("at a revision: %v", err)
	}
}
