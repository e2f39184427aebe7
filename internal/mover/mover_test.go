package mover

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/services"
)

// A world is a Cluster in which partition 0 is to give its keys from "m" on to a new partition 1.
// The keys are a count of writes, of which a piece carries one. It fails the test at a Switch that
// would lose any.
type world struct {
	*testing.T
	now, latency time.Duration
	calls        int
	service      *topology.Service
	table        *ownership.Table
	steps        []ownership.Kind

	written   byte
	copy      replica.Copy
	down      [2]bool
	unsaved   bool
	refusal   string
	afterStep func(ownership.Kind)
}

func newWorld(t *testing.T) *world {
	service := &topology.Service{Range: true, Partitions: []topology.Partition{{Ring: 11, Replicas: []topology.NodeID{1, 2}}}}
	service.Owners, service.Generation = service.FirstOwners(), 1
	service.Partitions = append(service.Partitions, topology.Partition{Ring: 12, Replicas: []topology.NodeID{2, 3}, From: "m"})
	return &world{T: t, latency: time.Millisecond, service: service, table: service.Owners, written: 5, afterStep: func(ownership.Kind) {}}
}

func (w *world) Now() time.Duration         { return w.now }
func (w *world) Service() *topology.Service { return w.service }
func (w *world) Table() *ownership.Table    { return w.table }

func (w *world) Await(serial uint64, within time.Duration) {
	if w.calls++; w.table.Serial <= serial {
		w.now += within
	}
}

func (w *world) call(down bool, within time.Duration) error {
	if w.calls++; down || within < w.latency {
		w.now += within
		return errors.New("no answer")
	}
	w.now += w.latency
	return nil
}

func (w *world) copied() byte {
	if len(w.copy.Cursor) == 0 {
		return 0
	}
	return w.copy.Cursor[0]
}

func (w *world) Ask(partition int, q replica.MoveQuestion, within time.Duration) (replica.MoveAnswer, error) {
	next := min(w.copied()+1, w.written)
	a := replica.MoveAnswer{Serial: w.table.Serial, Saved: !w.unsaved, Copy: w.copy, Bytes: int64(w.written)}
	if q.Kind == replica.Export {
		a.Part = services.Part{Next: []byte{next}, CaughtUp: next == w.written}
	}
	return a, w.call(w.down[partition], within)
}

func (w *world) Import(partition int, p *replica.Piece, within time.Duration) error {
	err := w.call(w.down[partition], within)
	switch {
	case err != nil || p.Index != w.copy.Parts:
	case w.refusal != "":
		w.copy.CaughtUp, w.copy.Refusal = false, w.refusal
	default:
		w.copy = replica.Copy{Parts: p.Index + 1, Cursor: p.Next, CaughtUp: p.CaughtUp, Final: p.Final}
	}
	return err
}

func (w *world) Order(step *ownership.Step, within time.Duration) error {
	err := w.call(false, within)
	if err == nil {
		w.apply(step)
	}
	return err
}

func (w *world) apply(step *ownership.Step) {
	next := w.table.Apply(step)
	if next == w.table {
		return
	}
	if step.Kind == ownership.Switch && (w.copied() != w.written || w.unsaved) {
		w.Fatalf("a switch with %d of %d writes copied; the destination lacks checkpoints: %v", w.copied(), w.written, w.unsaved)
	}
	if w.table, w.steps = next, append(w.steps, step.Kind); next.Move == nil {
		w.copy = replica.Copy{}
	}
	w.afterStep(step.Kind)
}

// once has f called after the next step of a kind.
func (w *world) once(kind ownership.Kind, f func()) {
	w.afterStep = func(k ownership.Kind) {
		if k == kind {
			w.afterStep = func(ownership.Kind) {}
			f()
		}
	}
}

// run runs a mover until it is idle or a minute has passed.
func (w *world) run(m *Mover) {
	for end := w.now + time.Minute; w.now < end && !m.Round(w); {
	}
}

func (w *world) runUntil(m *Mover, kind ownership.Kind) {
	w.Helper()
	for end := w.now + time.Minute; !slices.Contains(w.steps, kind); m.Round(w) {
		if w.now > end {
			w.Fatalf("no step of kind %d follows %v", kind, w.steps)
		}
	}
}

func (w *world) expect(settled bool, steps ...ownership.Kind) {
	w.Helper()
	if w.table.Settled() != settled || steps != nil && !slices.Equal(w.steps, steps) {
		w.Fatalf("settled: %v, after steps %v; want %v after %v", w.table.Settled(), w.steps, settled, steps)
	}
}

func (w *world) expectProblem(m *Mover, want string) {
	w.Helper()
	if got := m.Problem(w.now); !strings.Contains(got, want) || want == "" && got != "" {
		w.Fatalf("the problem is %q, not %q", got, want)
	}
}

const aim, begin, freeze, thaw, flip, abort = ownership.Aim, ownership.Begin, ownership.Freeze, ownership.Thaw, ownership.Switch, ownership.Abort

func TestASwitchWaitsForAllThatWasWrittenBeforeTheFreeze(t *testing.T) {
	w := newWorld(t)
	w.once(freeze, func() { w.written += 3 })
	w.run(New(1, DefaultTuning()))
	w.expect(true, aim, begin, freeze, flip)
}

func TestACopyThatWasCompleteAtAnEarlierFreezeDoesNotCount(t *testing.T) {
	w := newWorld(t)
	w.once(freeze, func() {
		w.copy.Final = w.table.Serial
		w.apply(&ownership.Step{Kind: thaw, Serial: w.table.Serial})
		w.written++
		w.apply(&ownership.Step{Kind: freeze, Serial: w.table.Serial})
	})
	w.run(New(1, DefaultTuning()))
	w.expect(true, aim, begin, freeze, thaw, freeze, flip)
}

func TestANewPartitionGetsNoKeysWhileItLacksCheckpoints(t *testing.T) {
	for after, steps := range map[ownership.Kind][]ownership.Kind{aim: {aim}, begin: {aim, begin}, freeze: {aim, begin, freeze, thaw}} {
		w, m := newWorld(t), New(1, DefaultTuning())
		w.once(after, func() { w.unsaved = true })
		w.run(m)
		w.expect(false, steps...)
		w.unsaved = false
		w.run(m)
		w.expect(true)
	}
}

func TestNoFreezeBeginsOrLastsWhileAPartitionIsDown(t *testing.T) {
	for after, steps := range map[ownership.Kind][]ownership.Kind{aim: {aim}, begin: {aim, begin}, freeze: {aim, begin, freeze, thaw}} {
		for partition := range 2 {
			w, m := newWorld(t), New(1, DefaultTuning())
			w.once(after, func() { w.down[partition] = true })
			w.run(m)
			w.expect(false, steps...)
			w.expectProblem(m, "does not answer")
			w.down[partition] = false
			w.run(m)
			w.expect(true)
			w.expectProblem(m, "")
		}
	}
}

func TestAnotherMoverThawsWhatADeadOneHasFrozen(t *testing.T) {
	w, tuning := newWorld(t), DefaultTuning()
	w.runUntil(New(1, tuning), freeze)
	w.down = [2]bool{true, true}
	frozenAt, other := w.now, New(3, tuning)
	w.runUntil(other, thaw)
	if took := w.now - frozenAt; took < tuning.Freeze || took > 2*tuning.Freeze {
		t.Fatalf("the freeze lasted %v of simulated time", took)
	}
	w.down = [2]bool{}
	w.run(other)
	w.expect(true, aim, begin, freeze, thaw, freeze, flip)
}

func TestASlowClusterGetsLongerFreezes(t *testing.T) {
	w := newWorld(t)
	w.latency = 150 * time.Millisecond
	w.run(New(1, DefaultTuning()))
	w.expect(true, aim, begin, freeze, thaw, freeze, thaw, freeze, flip)
}

func TestARefusalIsAProblemUntilTheKeysHaveMoved(t *testing.T) {
	w, m := newWorld(t), New(1, DefaultTuning())
	w.refusal = "it is full"
	w.runUntil(m, abort)
	m.Round(w)
	w.expect(false, aim, begin, abort, begin)
	w.expectProblem(m, "partition 1 refuses the keys of partition 0: it is full")
	w.refusal = ""
	w.run(m)
	w.expect(true)
	w.expectProblem(m, "")
}

func TestIdleCoresMakeNoCalls(t *testing.T) {
	w, m, g := newWorld(t), New(1, DefaultTuning()), new(Gauge)
	w.runUntil(m, begin)
	if g.Round(w, time.Second) || g.Left != int64(w.written) {
		t.Fatalf("the gauge has %d bytes left of %d", g.Left, w.written)
	}
	w.run(m)
	g.Round(w, time.Second)
	w.calls = 0
	if !m.Round(w) || !g.Round(w, time.Second) || w.calls > 0 || g.Left != 0 {
		t.Fatalf("%d calls, with %d bytes left", w.calls, g.Left)
	}
}

// fullNode is a world as a node sees it whose own disk is full: it can order steps, but no piece.
type fullNode struct{ *world }

func (fullNode) Import(int, *replica.Piece, time.Duration) error {
	return errors.New("the disk is full")
}

func TestAMoverThatCannotCopyLeavesAnothersFreezeAlone(t *testing.T) {
	w, first, second := newWorld(t), New(1, DefaultTuning()), New(2, DefaultTuning())
	first.Round(fullNode{w})
	w.runUntil(second, freeze)
	w.written++
	// The second goes on as soon as the first has done all that it does without waiting.
	first.Round(hurried{fullNode{w}})
	w.run(second)
	w.expect(true, aim, begin, freeze, flip)
}

// hurried is a Cluster in which no wait lets time pass.
type hurried struct{ Cluster }

func (hurried) Await(uint64, time.Duration) {}
