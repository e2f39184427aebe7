package paxos

import (
	"encoding/binary"
	"testing"
)

// moveTo returns a run of subscriber s whose cursor is at a slot, after some rewinds.
func moveTo(kind RunKind, rewinds uint64, slot byte) Run {
	cursor := []byte{1}
	if rewinds > 0 {
		cursor = binary.BigEndian.AppendUint64([]byte{RewoundCursor}, rewinds)
	}
	cursor = append(append(cursor, make([]byte, placeBytes-2)...), slot)
	return Run{Kind: kind, Name: "s", Number: uint64(slot), Messages: [][]byte{cursor}}
}

func TestNothingFromBeforeARewindUndoesIt(t *testing.T) {
	c := newCourt(t, 0)
	c.rule(Run{Kind: Replan, Name: "s", Messages: [][]byte{[]byte("plan"), {1}}})
	for i, step := range []struct {
		rewinds uint64
		slot    byte
		outcome Outcome
		through byte
	}{
		{0, 9, Ordered, 9},
		{1, 2, Ordered, 2}, // a rewind
		{0, 10, OutOfOrder, 2},
		{1, 5, Ordered, 5},
		{1, 2, Ordered, 5}, // a late copy of the rewind
		{2, 3, Ordered, 3},
		{1, 6, OutOfOrder, 3},
	} {
		for _, kind := range []RunKind{Acknowledge, Advance} {
			if v := c.rule(moveTo(kind, step.rewinds, step.slot)); v.Outcome != step.outcome {
				t.Errorf("step %d: a run of kind %d got %+v", i, kind, v)
			}
		}
		subscriber, subscription := c.learner.subscribers["s"], c.learner.plans["s"]
		if byte(subscriber.Through) != step.through || byte(subscription.Through) != step.through {
			t.Errorf("step %d: through %d and %d, want %d", i, subscriber.Through, subscription.Through, step.through)
		}
	}
	c.rule(Run{Kind: Release, Name: "s", Number: 9})
	if c.rule(moveTo(Release, 1, 9)); len(c.learner.subscribers) != 1 {
		t.Error("a release from before the rewind has let the ring go")
	}
	if c.rule(moveTo(Release, 2, 9)); len(c.learner.subscribers) != 0 {
		t.Error("a release from after the rewind has not")
	}
}
