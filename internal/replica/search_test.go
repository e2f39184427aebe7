package replica

import (
	"errors"
	"reflect"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// steps move the keys from "g" to "m" away from the partition of a coreRig.
var steps = []Envelope{
	{Step: &ownership.Step{Kind: ownership.Aim, Generation: 1, Rings: []uint32{11, 13}, Goal: ownership.Map{Spans: []ownership.Span{{}, {From: "g", Owner: 1}}}}},
	{Step: &ownership.Step{Kind: ownership.Begin, Serial: 1, Transfer: ownership.Transfer{Part: ownership.Part{From: "g", To: "m"}, Destination: 1}}},
	{Step: &ownership.Step{Kind: ownership.Freeze, Serial: 2}},
	{Step: &ownership.Step{Kind: ownership.Switch, Serial: 3}},
}

func afterSteps(s *topology.Service) *ownership.Table {
	t := s.FirstOwners()
	for _, e := range steps {
		t = t.Apply(e.Step)
	}
	return t
}

func movingRig(t *testing.T) *coreRig {
	c := newCoreRig(t, storeMachine)
	c.header.Level = topology.Level2
	return c
}

// finishes reports whether a read ends once the rig has applied some steps.
func (c *coreRig) finishes(r *Read, steps ...Envelope) bool {
	if len(steps) > 0 {
		c.order(c.layout.shared, steps...)
	}
	for _, done := range c.Flush().Reads {
		if done == r {
			return true
		}
	}
	return false
}

func TestAReadIsFencedWhenItIsServed(t *testing.T) {
	c := movingRig(t)
	read := func(epoch uint64, when When) *Read {
		r := &Read{Commands: [][]byte{readLarge.Encode()}, RoutedBy: epoch, When: when, Unsynced: when == When{}}
		c.Read(r)
		return r
	}
	c.finishes(nil, steps[:3]...)
	if r := read(0, When{}); c.finishes(r) {
		t.Fatalf("a read of frozen keys has ended with %v", r.Err)
	} else if c.SetTime(holdReadsFor); !c.finishes(r) || !errors.Is(r.Err, fault.ErrSwitching) {
		t.Fatalf("a read is held for too long: %v", r.Err)
	}

	frozen, early, unfenced := read(0, When{}), read(1, When{}), read(AnyEpoch, When{})
	parked := read(0, When{Through: 1 << 60})
	if !c.finishes(unfenced) || unfenced.Err != nil {
		t.Fatalf("a read of any epoch: %v", unfenced.Err)
	}
	if !c.finishes(early, steps[3]) || early.Err != nil || early.Results == nil {
		t.Errorf("a read that came before its epoch: %v", early.Err)
	}
	if !errors.Is(frozen.Err, fault.ErrMoved) || !errors.Is(parked.Err, fault.ErrMoved) {
		t.Errorf("after the Switch a held read has %v, and a parked one %v", frozen.Err, parked.Err)
	}
}

func TestASearchWaitsUntilNoEarlierAttemptCanRun(t *testing.T) {
	c := movingRig(t)
	attempt := c.request(add("h"))
	attempt.Session, attempt.Number = Session{Expires: 1 << 28}, 1
	retry := attempt.Request
	retry.Epoch, retry.Partitions = 1, []int{1}
	search, err := NewSearch(c.layout.service, afterSteps(c.layout.service), &retry, 0)
	must(t, err)
	if search == nil {
		t.Fatal("there is no search")
	}
	_, question, _ := search.Next()
	r := question.Read()
	if c.Read(r); c.finishes(r) {
		t.Fatal("a replica answers while an earlier attempt may still run")
	}
	c.order(c.layout.own, attempt)
	first := c.Flush().Outcomes[0].Results
	if !c.finishes(r, steps...) {
		t.Fatal("the question has no answer in its epoch")
	}
	for p, _, ok := search.Next(); ok && p == 0; p, _, ok = search.Next() {
		search.Hear(r.Results, r.Err)
	}
	if got := search.Verdict(); !reflect.DeepEqual(got, &RanBefore{Partitions: []int{0}, Results: []Results{first}}) {
		t.Errorf("the verdict is %#v", got)
	}

	question.ring++
	if _, err := question.answer(c.Core); !errors.Is(err, ErrSessionExpired) {
		t.Errorf("it answers for another holder of its id: %v", err)
	}
}

// Another node, with a later table, has had the write run. Its results are not lost.
func TestASearchThatIsBehindTheRunLooksAgain(t *testing.T) {
	s := &topology.Service{Range: true, SharedRing: 12, Partitions: []topology.Partition{{Ring: 11}, {Ring: 13, From: "m"}}}
	table := afterSteps(s)
	s.Partitions, s.Generation = append(s.Partitions, topology.Partition{Ring: 14, From: "t"}), 2
	ranIn := func(partitions ...int) Results {
		return encodePast(executor.Past{Ran: true, Partitions: partitions, Results: Results{nil}})
	}
	for name, answers := range map[string][]Results{
		"in a partition that its table lacks":    {ranIn(0, 2)},
		"where a replica has yet to get to that": {ranIn(0, 1), ranIn(0, 1), nil},
	} {
		search, err := NewSearch(s, table, &Request{Session: Session{Expires: 1}, Number: 1, Epoch: 1, Partitions: []int{0}}, 0)
		must(t, err)
		for _, answer := range answers {
			search.Hear(answer, nil)
		}
		if err := search.Verdict(); !errors.Is(err, fault.ErrSwitching) {
			t.Errorf("a run %s: %v", name, err)
		}
	}
}

func TestAWriteFromBelowLevel2KeepsItsResultsAfterAMove(t *testing.T) {
	c := newCoreRig(t, storeMachine)
	attempt := c.request(add("h"))
	attempt.Session, attempt.Number, attempt.Partitions = Session{Expires: 1 << 28}, 1, []int{0, 1}
	c.order(c.layout.shared, attempt)
	c.Step(3, Message{From: 1, reached: executor.Place{Slot: c.header.Slot, Seq: c.header.Seq}})
	first := c.Flush().Outcomes[0].Results
	c.header.Level = topology.Level2
	verdict := func(retry Request) error {
		search, err := NewSearch(c.layout.service, afterSteps(c.layout.service), &retry, 0)
		must(t, err)
		_, question, _ := search.Next()
		search.Hear(question.answer(c.Core))
		return search.Verdict()
	}
	c.finishes(nil, steps...)

	rerouted := attempt.Request
	rerouted.Epoch, rerouted.Rerouted = 1, true
	if err := verdict(rerouted); !errors.Is(err, executor.ErrDropped) {
		t.Errorf("a retry that is routed anew: %v", err)
	}
	must(t, verdict(attempt.Request))
	c.order(c.layout.shared, attempt)
	c.Step(3, Message{From: 1, reached: executor.Place{Slot: c.header.Slot, Seq: c.header.Seq}})
	if o := c.Flush().Outcomes[0]; o.Err != nil || !reflect.DeepEqual(o.Results, first) {
		t.Errorf("the retry gets %q, %v, and the run had %q", o.Results, o.Err, first)
	}
}

func TestAnUnansweredSearchDoesNotSayThatTheWriteHasNotRun(t *testing.T) {
	s := &topology.Service{Range: true, SharedRing: 12, Partitions: []topology.Partition{{Ring: 11}, {Ring: 13, From: "m"}}}
	search, err := NewSearch(s, afterSteps(s), &Request{Session: Session{Expires: 1}, Number: 1, Partitions: []int{0, 1}}, 0)
	must(t, err)
	search.Hear(nil, fault.ErrMoved)
	if err := search.Verdict(); errors.Is(err, fault.ErrMoved) || !errors.Is(err, fault.ErrSwitching) {
		t.Errorf("the verdict is %v", err)
	}
}

func TestASearchAfterAPartitionIsRemoved(t *testing.T) {
	s := &topology.Service{Range: true, SharedRing: 12, Partitions: []topology.Partition{{Ring: 11}, {Ring: 13, From: "m"}}}
	whole := ownership.Map{Spans: []ownership.Span{{}}}
	emptied := s.FirstOwners()
	for _, step := range []ownership.Step{
		{Kind: ownership.Aim, Generation: 1, Rings: []uint32{11, 13}, Goal: whole},
		{Kind: ownership.Begin, Transfer: ownership.Transfer{Part: ownership.Part{From: "m"}, Source: 1}},
		{Kind: ownership.Freeze},
		{Kind: ownership.Switch},
	} {
		step.Serial = emptied.Serial
		emptied = emptied.Apply(&step)
	}
	removed := emptied.Apply(&ownership.Step{Kind: ownership.Aim, Serial: emptied.Serial, Generation: 2, Rings: []uint32{11}, Goal: whole})
	reused := removed.Apply(&ownership.Step{Kind: ownership.Aim, Serial: removed.Serial, Generation: 3, Rings: []uint32{11, 14}, Goal: whole})
	s.Partitions, s.Generation = s.Partitions[:1], 3
	for _, table := range []*ownership.Table{emptied, removed, reused} {
		for _, c := range []struct {
			opened, epoch uint64
			partition     int
			want          error
		}{{0, 0, 1, ErrSessionExpired}, {0, 1, 0, ErrSessionExpired}, {1, 0, 1, fault.ErrMoved}, {1, 1, 0, nil}} {
			r := Request{Session: Session{Expires: 1}, Number: 1, Epoch: c.epoch, Partitions: []int{c.partition}}
			if search, err := NewSearch(s, table, &r, c.opened); !errors.Is(err, c.want) || err == nil && search != nil {
				t.Errorf("table %d, %+v: %v", table.Serial, c, err)
			}
		}
	}
}

func TestASessionKnowsItsEpoch(t *testing.T) {
	for sealed, want := range map[uint64]uint64{0: 0, 1: 1, 70_000: 70_000, 1 << 40: lastEpoch} {
		s := Session{ID: [16]byte{8: 0xff, 0xff, 0xff, 0xff}, Expires: 1}
		Seal(&s, "ours", sealed)
		_, foreign := OpenedIn(s, "another")
		if got, err := OpenedIn(s, "ours"); got != want || err != nil || foreign == nil {
			t.Errorf("epoch %d came back as %d, %v; another cluster says %v", sealed, got, err, foreign)
		}
	}
}

func TestAReroutedRunAnswersOnlyItsTicket(t *testing.T) {
	a := answers{live: true}
	e := Envelope{Request: Request{Session: Session{Expires: 1}, Number: 1, ReadOnly: true, Rerouted: true, ReplyTo: []byte("client")}}
	a.Answer(&e, Results{nil}, nil, merge.Position{})
	cached, _, _ := a.cache.lookup(Key{Session: e.Session, Number: 1})
	if o := a.outcomes[0]; o.ReplyTo != nil || o.Key != (Key{}) || cached {
		t.Errorf("the outcome is %+v; cached: %v", o, cached)
	}
}
