package mrpstore

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/services"
)

// A shuffle sends the same random commands to a store that keeps moving its keys, and to one
// that has a single partition and drops no history.
type shuffle struct {
	comparison // its store is the one that moves; its world is unused
	still      *ordered
	owners     *ownership.Table
	readable   uint64 // history from here on must be there, unless its bytes are bounded
	config     storecmd.Config
	changed    map[string]uint64 // the highest Changed that a read of each key has given
}

func TestMovingKeysChangesNoAnswer(t *testing.T) {
	seen := map[string]int{}
	for seed := range uint64(12) {
		first := ownership.ByHash(2)
		if seed%2 == 0 {
			first = ownership.Map{Spans: []ownership.Span{{Owner: 0}, {From: "c", Owner: 1}}}
		}
		s := &shuffle{still: newOrdered(t, hashed(1), 0), owners: ownership.First(first, []uint32{1, 2, 3}), changed: map[string]uint64{}}
		layout := &topology.Service{Partitions: []topology.Partition{{Ring: 1}, {Ring: 2}, {Ring: 3}}, Owners: s.owners}
		s.comparison = comparison{T: t, Rand: rand.New(rand.NewPCG(3, seed)), store: newOrdered(t, layout, 0), seen: seen}
		s.store.skew = time.Duration(seed%3) * time.Hour
		s.still.do(storecmd.Command{Kind: storecmd.Configure, Config: storecmd.Config{HistoryTime: 1000 * time.Hour}})
		s.store.stamp = s.still.stamp
		for range 25 {
			s.move()
		}
	}
	for _, what := range []string{"first", "home", "emptied", "restart", "thaw", "abort", "cut key", "cut change", "past", "changes", "revoked", "leased"} {
		if seen[what] < 3 {
			t.Errorf("%q came up only %d times: %v", what, seen[what], seen)
		}
	}
}

func (s *shuffle) step(step ownership.Step) {
	step.Serial = s.owners.Serial
	next := s.owners.Apply(&step)
	if next == s.owners {
		s.Fatalf("%+v did nothing", step)
	}
	s.owners, s.store.layout.Owners = next, next
}

// begin starts a move towards a random goal.
func (s *shuffle) begin() (services.Keys, ownership.Transfer) {
	var due []ownership.Transfer
	goal := s.owners.Map
	for len(due) == 0 {
		staying := s.Perm(3)[:1+s.IntN(3)]
		if goal.Hashed() {
			goal = s.owners.Map.Balanced(staying)
		} else {
			goal.Spans = nil
			for i, p := range staying {
				goal.Spans = append(goal.Spans, ownership.Span{From: []string{"", oneOf(&s.comparison, "aa", "b"), oneOf(&s.comparison, "c", "da")}[i], Owner: p})
			}
		}
		due = s.owners.Map.Transfers(goal)
	}
	tr := oneOf(&s.comparison, due...)
	s.step(ownership.Step{Kind: ownership.Aim, Generation: s.owners.Generation + 1, Goal: goal, Rings: []uint32{1, 2, 3}})
	s.step(ownership.Step{Kind: ownership.Begin, Transfer: tr})
	keys := services.Keys{Has: goal.Filter(tr.Part), MayHave: goal.TagFilter(tr.Part), First: !s.owners.Map.Owns(tr.Destination), Home: tr.From == ""}
	if !goal.Hashed() {
		keys.From, keys.To = tr.From, tr.To
	}
	return keys, tr
}

func (s *shuffle) move() {
	keys, tr := s.begin()
	var next []byte
	send := func(final bool) bool {
		if s.oneIn(40) {
			saved := s.store.save()
			s.store.restore(saved)
			if !slices.EqualFunc(saved, s.store.save(), bytes.Equal) {
				s.Fatal("a restored store gave another snapshot")
			}
		}
		part := must(s.store.machine(tr.Source).Export(keys, next, oneOf(&s.comparison, 5, 40, 400), final))
		if next = part.Next; part.Restart {
			s.seen["restart"]++
			s.expect("discard", s.store.machine(tr.Destination).Discard(), nil)
			return false
		}
		if c, _ := decodeCursor(next); c.cutKey {
			s.seen["cut key"]++
		} else if c.cut > 0 {
			s.seen["cut change"]++
		}
		s.expect("import", must(s.store.machine(tr.Destination).Import(keys, part.Data)), "")
		clear(part.Data) // the machine must have copied what it keeps
		return part.CaughtUp
	}
	for thaw := true; thaw; {
		for caughtUp := false; !caughtUp; {
			caughtUp = send(false)
			s.commands(s.IntN(3))
		}
		if s.oneIn(10) {
			s.seen["abort"]++
			s.expect("discard", s.store.machine(tr.Destination).Discard(), nil)
			return
		}
		thaw = s.oneIn(4)
		for !send(true) && (!thaw || s.oneIn(2)) {
			continue
		}
		if thaw {
			s.seen["thaw"]++
		}
	}
	s.step(ownership.Step{Kind: ownership.Freeze})
	s.step(ownership.Step{Kind: ownership.Switch})
	want, held := s.store.save(), map[int]services.Snapshot{}
	for p := range s.IntN(4) {
		held[p] = must(s.store.machines[p].Snapshot())
	}
	s.expect("adopt", s.store.machine(tr.Destination).Adopt(keys), nil)
	s.expect("forget", s.store.machine(tr.Source).Forget(keys), nil)
	for p, snapshot := range held {
		var saved bytes.Buffer
		must(snapshot.Save(&saved))
		snapshot.Release()
		if !bytes.Equal(saved.Bytes(), want[p]) {
			s.Fatal("a switch changed a snapshot")
		}
	}
	for what, was := range map[string]bool{"first": keys.First, "home": keys.Home, "emptied": !s.owners.Map.Owns(tr.Source)} {
		if was {
			s.seen[what]++
		}
	}
	s.checkTables()
	for range 8 {
		s.compareReads()
	}
	s.commands(5)
}

// checkTables looks at what no answer shows at once.
func (s *shuffle) checkTables() {
	var keys, bytes, leased uint64
	for p := range s.store.machines {
		t := s.store.machine(p).table
		keys, bytes, leased = keys+uint64(t.items.Len()), bytes+t.bytes, leased+uint64(t.leases.keys.Len())
		historyBytes := uint64(0)
		for i := range t.history.len {
			c := t.history.at(i)
			historyBytes += c.cost()
			written := time.Duration(c.revision/3)*time.Second + time.Duration(p)*s.store.skew
			s.expect("a change's owner and time", []any{p, c.elapsed}, []any{s.owners.Map.Of(c.key()), written})
		}
		s.expect("the cost of history", t.history.bytes, historyBytes)
		t.graves.Scan(func(it item) bool {
			s.expect("a grave's owner, and that history has it", []any{p, true}, []any{s.owners.Map.Of(it.key()), it.written > t.history.dropped})
			return true
		})
		s.expect("home", t.home, p == s.owners.Map.Home())
		if s.owners.Map.Owns(p) {
			s.expect("config and compaction", []any{t.config, t.compacted}, []any{s.config.WithDefaults(), s.still.machine(0).table.compacted})
		}
	}
	t := s.still.machine(0).table
	s.expect("keys, bytes and leased keys", []any{keys, bytes, leased}, []any{t.items.Len(), t.bytes, t.leases.keys.Len()})
	s.expect("leases", s.store.machine(s.owners.Map.Home()).table.leases.byID.Items(), t.leases.byID.Items())
	s.seen["leased"] += int(leased)
}

func (s *shuffle) commands(n int) {
	c := &s.comparison
	for range n {
		switch n := s.IntN(100); {
		case n == 0:
			revision := max(s.revision(), 1)
			s.readable = max(s.readable, revision)
			s.compare(storecmd.Command{Kind: storecmd.Compact, Revision: revision})
		case n < 3:
			s.config = storecmd.Config{Topology: s.config.Topology + 1, HistoryTime: oneOf[time.Duration](c, 15, 60) * time.Second, HistoryBytes: oneOf[uint64](c, 0, 0, 1500)}
			s.store.do(storecmd.Command{Kind: storecmd.Configure, Config: s.config})
		case n < 25:
			kind := oneOf(c, storecmd.LeaseGrant, storecmd.LeaseGrant, storecmd.LeaseRenew, storecmd.LeaseRenew, storecmd.LeaseRevoke)
			s.compareLease(storecmd.LeaseCommand{Kind: kind, ID: 6 + s.Uint64N(3), TTL: time.Minute})
		case n < 50:
			s.compare(storecmd.Command{Kind: storecmd.Put, Key: s.key(), Value: s.value(), Lease: oneOf[uint64](c, 0, 0, 6, 7, 8)})
		case n < 65:
			s.compare(storecmd.Command{Kind: storecmd.Delete, Key: s.key()})
		case n < 80:
			s.compare(s.txn(1+s.IntN(3), oneOf(c, -1, 1)))
		default:
			s.compareReads()
		}
		now, config := s.store.stamp.Revision, s.config.WithDefaults()
		s.readable = max(s.readable, now-min(now, 3*uint64(config.HistoryTime/time.Second)))
		if s.config.HistoryBytes != 0 {
			s.readable = now
		}
	}
}

func (s *shuffle) compare(cmd storecmd.Command) storecmd.Result {
	s.still.stamp = s.store.stamp
	got, want := s.store.do(cmd), s.still.do(cmd)
	if got.Status == storecmd.Compacted && cmd.Kind != storecmd.Compact && cmd.Revision < s.readable {
		return got
	}
	// Changed and Oldest depend on the partitions, and a txn that only reads takes a revision if it is voted on.
	want.Changed, want.Oldest = got.Changed, got.Oldest
	if cmd.ReadOnly() && cmd.Revision == 0 {
		want.Revision = got.Revision
	}
	s.expect(cmd, got, want)
	return got
}

func (s *shuffle) compareLease(cmd storecmd.LeaseCommand) {
	s.store.stamp.Revision, s.store.stamp.Elapsed = s.store.stamp.Revision+3, s.store.stamp.Elapsed+time.Second
	s.still.stamp = s.store.stamp
	want := must(storecmd.DecodeLeaseResult(must(s.still.machine(0).Apply(cmd.Encode()))))
	for _, p := range s.owners.Map.Owners() {
		got := must(storecmd.DecodeLeaseResult(must(s.store.machine(p).Apply(cmd.Encode()))))
		switch {
		case p == s.owners.Map.Home():
			s.expect(cmd, got, want)
		case cmd.Everywhere():
			s.expect(cmd, []any{got.Status, got.Count}, []any{want.Status, want.Count})
		default:
			s.expect(cmd, got.Status, storecmd.Invalid)
		}
	}
	if cmd.Kind == storecmd.LeaseRevoke && want.Status == storecmd.OK {
		s.seen["revoked"]++
	}
}

func (s *shuffle) compareReads() {
	c, key := &s.comparison, s.key()
	changed := s.compare(storecmd.Command{Kind: storecmd.Read, Key: key}).Changed
	if changed < s.changed[key] {
		s.Fatalf("the last change, as a read of %q gives it, went back from %d to %d", key, s.changed[key], changed)
	}
	s.changed[key] = changed
	s.compare(storecmd.Command{Kind: storecmd.Read, Key: key, Revision: s.revision()})
	if s.compare(storecmd.Command{Kind: storecmd.Scan, Revision: s.revision()}).Status == storecmd.OK {
		s.seen["past"]++
	}

	watch := storecmd.Command{Kind: storecmd.Changes, Key: oneOf(c, "", key), After: s.revision() - 1, Previous: true}
	var got []storecmd.Change
	for _, p := range must(watch.Partitions(s.store.layout)) {
		changes, last := s.store.changes(p, watch)
		if last.Status == storecmd.Compacted && watch.After < s.readable {
			return
		}
		s.expect(watch, last.Status, storecmd.OK)
		got = append(got, changes...)
	}
	slices.SortFunc(got, storecmd.CompareChanges)
	s.still.stamp = s.store.stamp
	want, last := s.still.changes(0, watch)
	if last.Status == storecmd.OK {
		s.seen["changes"] += len(got)
		s.expect(watch, describeChanges(got), describeChanges(want))
	}
}
