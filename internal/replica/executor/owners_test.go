package executor

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/services"
)

// A porter is a teller that notes what it is told of moves. It refuses the part "heavy".
type porter struct {
	teller
	of    func(string) int
	calls []string
	empty bool // it was restored from nothing
}

func (m *porter) note(format string, args ...any) error {
	m.calls = append(m.calls, fmt.Sprintf(format, args...))
	m.applied++
	return nil
}

func (m *porter) Restore(r io.Reader) error                         { m.empty = r == nil; return nil }
func (*porter) Measure(services.Keys, int64) (int64, string, error) { return 0, "", nil }
func (m *porter) Discard() error                                    { return m.note("discard") }
func (m *porter) Forget(k services.Keys) error                      { return m.note("forget %s", k.From) }

func (m *porter) Adopt(k services.Keys) error {
	return m.note("adopt %s first=%v owner=%d", k.From, k.First, m.of(k.From))
}

func (*porter) Export(_ services.Keys, _ []byte, _ int, final bool) (services.Part, error) {
	return services.Part{CaughtUp: final}, nil
}

func (m *porter) Import(_ services.Keys, part []byte) (string, error) {
	if string(part) == "heavy" {
		return "too heavy", nil
	}
	return "", m.note("import %s", part)
}

// A mobile is a voter of a service that begins with partitions 0 and 1, divided at "m". Partition
// p has ring 10+p. Nothing clears its barrier.
type mobile struct {
	*voter
	porter *porter
}

func newMobile(t *testing.T, partition int, state []byte) *mobile {
	t.Helper()
	cluster := &topology.Cluster{
		Merge:    topology.Merge{M: 1, Lambda: 1_000_000},
		Services: []topology.Service{{Name: "s", Range: true, SharedRing: sharedRing, Partitions: []topology.Partition{{Ring: 10}, {Ring: 11, From: "m"}}}},
	}
	p := &porter{teller: teller{partition: partition}}
	v := &voter{Executor: New(cluster, "s", partition, StandardLimits), t: t, machine: &p.teller, header: paxos.Header{Level: topology.Level2}}
	var from *bufio.Reader
	if state != nil {
		from = bufio.NewReader(bytes.NewReader(state))
	}
	factory := func(place services.Partition) (services.StateMachine, error) { p.of = place.Of; return p, nil }
	image, _, err := Restore(factory, services.Partition{Of: cluster.Services[0].PartitionOf}, from)
	v.must(err)
	v.SetImage(image)
	return &mobile{v, p}
}

// own runs a batch of the partition's own ring.
func (m *mobile) own(messages ...[]byte) {
	m.t.Helper()
	m.order(messages...)
	m.queue[len(m.queue)-1].At.Ring = topology.RingID(10 + m.partition)
	m.run()
}

func (m *mobile) shared(messages ...[]byte) {
	m.t.Helper()
	m.order(messages...)
	m.run()
}

func (m *mobile) requireCalls(want ...string) {
	m.t.Helper()
	if !slices.Equal(m.porter.calls, want) {
		m.t.Fatalf("partition %d was told %q, not %q", m.partition, m.porter.calls, want)
	}
	m.porter.calls = nil
}

func (m *mobile) requireRefusal(want error) {
	m.t.Helper()
	if m.requireAnswers(""); !errors.Is(m.err, want) {
		m.t.Fatalf("partition %d answered %v, not %v", m.partition, m.err, want)
	}
}

func step(kind ownership.Kind, serial uint64) []byte {
	return StepMessage(&ownership.Step{Kind: kind, Serial: serial})
}

// aim takes the goal as "from:owner" for each span.
func aim(serial, generation uint64, rings []uint32, spans ...string) []byte {
	s := ownership.Step{Kind: ownership.Aim, Serial: serial, Generation: generation, Rings: rings}
	for _, span := range spans {
		from, owner, _ := strings.Cut(span, ":")
		s.Goal.Spans = append(s.Goal.Spans, ownership.Span{From: from, Owner: int(owner[0] - '0')})
	}
	return StepMessage(&s)
}

func begin(serial uint64, from, to string, source, destination int) []byte {
	tr := ownership.Transfer{Part: ownership.Part{From: from, To: to}, Source: source, Destination: destination}
	return StepMessage(&ownership.Step{Kind: ownership.Begin, Serial: serial, Transfer: tr})
}

// These move the keys from "g" to "m" from partition 0 to partition 1.
var (
	aimAtG     = aim(0, 1, []uint32{10, 11}, ":0", "g:1")
	beginAtG   = begin(1, "g", "m", 0, 1)
	freeze     = step(ownership.Freeze, 2)
	switchOver = step(ownership.Switch, 3)
)

const moveID = 2

var session = Session{Expires: 1 << 28}

func routed(epoch, number uint64, command string, partitions ...int) *Envelope {
	return &Envelope{Request: Request{Session: session, Number: number, Epoch: epoch, Partitions: partitions, Commands: [][]byte{[]byte(command)}}}
}

func part(index, final uint64, data string) []byte {
	return ImportMessage(&Import{moveID, index, final, services.Part{Data: []byte(data), Next: []byte("after " + data), CaughtUp: final != 0}})
}

func TestARefusalLeavesNoTrace(t *testing.T) {
	m := newMobile(t, 0, nil)
	m.own(routed(0, 1, "put", 0).Encode())
	m.requireAnswers("plain")
	m.own(routed(1, 2, "put", 0).Encode())
	m.requireRefusal(fault.ErrSwitching)

	m.shared(aimAtG, beginAtG, freeze)
	acking := routed(0, 2, "put", 0)
	acking.Acked = 1
	m.own(acking.Encode())
	m.requireRefusal(fault.ErrSwitching)
	if found, results, _ := m.Lookup(Key{session, 1}); !found || results == nil {
		t.Fatal("a refused request has acknowledged another")
	}

	m.shared(step(ownership.Thaw, 3))
	m.own(acking.Encode())
	m.requireAnswers("plain")
	if m.machine.applied != 2 {
		t.Fatalf("%d commands have run, not 2", m.machine.applied)
	}
}

func TestAStaleRetryIsNotToldThatItHasNotRun(t *testing.T) {
	m := newMobile(t, 0, nil)
	m.own(routed(0, 1, "put", 0).Encode())
	m.shared(routed(0, 2, "put", 0, 1).Encode(), aimAtG, beginAtG, freeze, switchOver)
	m.requireAnswers("plain", "plain")
	m.requireCalls("forget g")

	m = newMobile(t, 0, m.save(true))
	m.own(routed(0, 1, "put", 0).Encode())
	m.shared(routed(0, 2, "put", 0, 1).Encode())
	m.requireAnswers("plain", "plain")
	m.own(routed(0, 3, "put", 0).Encode())
	m.requireRefusal(fault.ErrMoved)

	expired := routed(0, 1, "put", 0)
	expired.Session.Expires = 1
	m.own(expired.Encode())
	m.requireRefusal(fault.ErrSessionExpired)
	if m.machine.applied != 0 {
		t.Fatalf("%d refused commands have run", m.machine.applied)
	}
	m.own(routed(1, 3, "put", 0).Encode())
	m.requireAnswers("plain")
}

// A node that has yet to hear of a move routes a retry by the old table. Only a refusal has it
// look again, and find the results.
func TestAStaleRetryOfARunWithOtherPartitionsIsRefused(t *testing.T) {
	m := newMobile(t, 0, nil)
	m.shared(aimAtG, beginAtG, freeze, switchOver, routed(1, 1, "put", 0, 1).Encode())
	m.requireAnswers("plain")
	m.shared(routed(0, 1, "put", 0, 1, 2).Encode())
	m.requireRefusal(fault.ErrMoved)
}

func TestARecordSaysHowItsRunWasRouted(t *testing.T) {
	m := newMobile(t, 0, nil)
	m.rules.resultBytes = 1
	rerouted := routed(0, 2, "put", 0)
	rerouted.Rerouted = true
	m.shared(routed(0, 1, "put", 0, 1).Encode(), routed(0, 3, "put", 0, 1).Encode())
	m.own(rerouted.Encode())

	m = newMobile(t, 0, m.save(true))
	for number, want := range []string{1: "{true false [0 1] []}", "{true true [0] [plain]}", "{true false [0 1] [plain]}", "{false false [] []}"} {
		if number == 0 {
			continue
		}
		past, err := m.Past(Key{session, uint64(number)})
		if got := fmt.Sprintf("{%v %v %v %s}", past.Ran, past.Rerouted, past.Partitions, past.Results); got != want || err != nil {
			t.Errorf("request %d: %s, %v; want %s", number, got, err, want)
		}
	}
	if _, results, err := m.Lookup(Key{session, 2}); results != nil || !errors.Is(err, ErrRerouted) {
		t.Errorf("a fetch of a rerouted run got %q, %v", results, err)
	}
	m.own(routed(0, 2, "put", 0).Encode())
	m.requireRefusal(fault.ErrResultGone)
	m.own(rerouted.Encode())
	m.requireAnswers("plain")
	if _, err := m.Past(Key{Session{Expires: 1}, 1}); !errors.Is(err, fault.ErrSessionExpired) {
		t.Errorf("a session that may have been forgotten: %v", err)
	}
}

func TestTheBarrierGoesByTheTableAhead(t *testing.T) {
	m := newMobile(t, 0, nil)
	m.order(aimAtG, beginAtG, freeze, routed(0, 1, "put", 0, 1).Encode())
	m.order(switchOver, routed(0, 1, "put", 0, 1).Encode())
	if m.PassBarrier(); len(m.Missing()) > 0 {
		t.Fatal("a refused request waits at the barrier")
	}
	m.order(routed(1, 1, "put", 0, 1).Encode())
	if m.PassBarrier(); !slices.Equal(m.Missing(), []int{1}) {
		t.Fatal("a request that will be admitted does not wait at the barrier")
	}
}

func TestVotesAcrossASwitch(t *testing.T) {
	a, b := newMobile(t, 0, nil), newMobile(t, 1, nil)
	v := func(epoch, number uint64) []byte { return routed(epoch, number, "v", 0, 1).Encode() }
	together([]*voter{a.voter, b.voter}, aimAtG, beginAtG, v(0, 1), freeze, v(0, 2), switchOver, v(0, 2), v(1, 2))
	// The last vote is on the state after the Switch, and the refused attempts have none.
	a.requireAnswers("0:0+1:0", "", "", "0:1+1:1")
	b.requireAnswers("0:0+1:0", "", "", "0:1+1:1")
	if want := batchWeight + 2*2*(8+voteWeight); a.image.votes.weight != want {
		t.Errorf("the votes weigh %d, not %d", a.image.votes.weight, want)
	}
}

func TestImportsAreTakenInOrderAndOnce(t *testing.T) {
	m := newMobile(t, 1, nil)
	m.own(part(0, 0, "before the move"))
	m.shared(aimAtG, beginAtG, part(0, 0, "in the wrong ring"))
	m.own(ImportMessage(&Import{Move: moveID + 1}), part(1, 0, "early"), part(0, 0, "a"), part(0, 0, "again"))
	m.requireCalls("import a")

	m = newMobile(t, 1, m.save(true))
	if c := m.Copy(); c.Parts != 1 || string(c.Cursor) != "after a" {
		t.Fatalf("the checkpoint has %+v", c)
	}
	restart := func(index uint64) []byte {
		return ImportMessage(&Import{Move: moveID, Index: index, Part: services.Part{Restart: true}})
	}
	m.own(restart(1), part(0, 0, "late"), part(2, 0, "b"))
	m.requireCalls("discard", "import b")

	// The last part overtakes its Freeze. Nothing may follow it, unless the source thaws.
	m.own(part(3, 3, "c"), restart(4))
	m.shared(freeze)
	m.own(part(4, 0, "slow"))
	m.shared(step(ownership.Thaw, 3), step(ownership.Freeze, 4))
	m.own(part(4, 5, "d"))
	m.shared(step(ownership.Switch, 5))
	m.own(part(0, 0, "after the move"))
	m.requireCalls("import c", "import d", "adopt g first=false owner=1")
	if m.Imported() != 4 || m.Copy().Parts != 0 || m.Switched().Slot == 0 {
		t.Errorf("imported %d, copy %+v, switched at %v", m.Imported(), m.Copy(), m.Switched())
	}
}

func TestAMoveThatEndsEarlyIsDiscarded(t *testing.T) {
	for _, end := range [][]byte{step(ownership.Abort, 2), aim(2, 2, []uint32{10, 11}, ":0", "m:1")} {
		source, m := newMobile(t, 0, nil), newMobile(t, 1, nil)
		m.shared(aimAtG, beginAtG)
		m.own(part(0, 0, "heavy"), part(0, 0, "a"))
		if m.Copy().Refusal != "too heavy" {
			t.Fatalf("after a refusal the copy is %+v", m.Copy())
		}
		m.shared(end)
		m.requireCalls("discard")
		source.shared(aimAtG, beginAtG)
		source.own(part(0, 0, "a"))
		source.shared(end)
		source.requireCalls()
	}
}

func TestAMachineThatCannotMoveStops(t *testing.T) {
	for partition := range 2 {
		m := newMobile(t, partition, nil)
		m.image.machine = m.machine
		m.shared(aimAtG, beginAtG, freeze)
		m.order(switchOver)
		if _, err := m.Run(m); !errors.Is(err, wire.ErrNewerFormat) {
			t.Errorf("partition %d went past a Switch: %v", partition, err)
		}
	}
}

func TestASeedRulesAsItsParentDoes(t *testing.T) {
	parent, other := newMobile(t, 0, nil), newMobile(t, 1, nil)
	grow := aim(0, 1, []uint32{10, 11, 12}, ":0", "m:1", "t:2")
	together([]*voter{parent.voter, other.voter}, routed(0, 1, "v", 0, 1).Encode(), grow, routed(0, 2, "put", 0, 1).Encode())
	born := parent.header
	seed, ok := parent.Seed(2, 12)
	if _, alsoOther := other.Seed(2, 12); !ok || alsoOther || seed.At.Slot != born.Slot {
		t.Fatalf("the parent has a seed: %v, at %v; the other: %v", ok, seed.At, alsoOther)
	}

	later := [][]byte{begin(1, "t", "", 1, 2), routed(0, 3, "put", 0, 1).Encode(), freeze}
	parent.shared(later...)
	if again, _ := newMobile(t, 0, parent.save(true)).Seed(2, 12); !bytes.Equal(again.State, seed.State) || again.At != seed.At {
		t.Fatal("the seed has changed since the birth")
	}
	child := newMobile(t, 2, seed.State)
	child.header = born
	child.SetPosition(seed.At)
	if _, absent := child.Absence(Want{Slot: born.Slot}); absent || !child.porter.empty {
		t.Fatalf("the child has a say before its birth: %v; it began empty: %v", absent, child.porter.empty)
	}
	child.shared(later...)
	for _, m := range []*mobile{parent, child} {
		m.shared(switchOver)
		m.answers = nil
		m.shared(routed(1, 2, "put", 0, 2).Encode())
		m.requireRefusal(fault.ErrResultGone)
	}
	child.requireCalls("adopt t first=true owner=2")
	if child.Revision() != parent.Revision() || child.image.votes.weight != parent.image.votes.weight || child.image.shared.bytes != 0 {
		t.Errorf("the child has revision %d, votes of weight %d and %d bytes of results", child.Revision(), child.image.votes.weight, child.image.shared.bytes)
	}
	if ours, theirs := child.image.shared, parent.image.shared; ours.records.Len() != theirs.records.Len() || ours.clock != theirs.clock {
		t.Errorf("the child has %d records at %+v, and the parent %d at %+v", ours.records.Len(), ours.clock, theirs.records.Len(), theirs.clock)
	}
	if _, kept := parent.Seed(2, 12); kept || newMobile(t, 2, child.save(true)).porter.empty {
		t.Errorf("the parent keeps the seed (%v), or the child's checkpoint has no machine", kept)
	}
}

func TestAPartitionThatIsRemoved(t *testing.T) {
	stayer, leaver := newMobile(t, 0, nil), newMobile(t, 1, nil)
	stayer.image.votes.histories[1] = 7
	for _, m := range []*mobile{stayer, leaver} {
		m.shared(aim(0, 1, []uint32{10, 11}, ":0"), begin(1, "m", "", 1, 0), freeze, switchOver)
		m.shared(routed(1, 1, "v", 0, 1).Encode()) // nobody may wait for it now
		m.requireRefusal(fault.ErrMoved)
		m.order(aim(4, 2, []uint32{10, 21}, ":0", "m:1"))
	}
	if stayer.run(); stayer.image.votes.histories[1] != 0 {
		t.Error("the votes of the id's next holder would be outdated")
	}
	reached := leaver.Reached(0)
	leaver.order(begin(5, "m", "", 0, 1), step(ownership.Freeze, 6), step(ownership.Switch, 7), routed(2, 2, "put", 0, 1).Encode())
	leaver.PassBarrier()
	if _, ready := leaver.Next(); ready || leaver.Reached(0) != reached {
		t.Errorf("it goes on (%v), or signals %v for the id's next holder", ready, leaver.Reached(0))
	}
}
