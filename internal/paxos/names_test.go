package paxos

import "testing"

func TestANameMovesOnlyForward(t *testing.T) {
	c := newCourt(t, 0)
	c.rule(Run{Kind: Replan, Name: "s", Messages: [][]byte{[]byte("plan"), {1}}})
	for _, kind := range []RunKind{Acknowledge, Advance} {
		c.rule(Run{Kind: kind, Name: "s", Number: 5, Messages: [][]byte{{5}}})
		c.rule(Run{Kind: kind, Name: "s", Number: 3, Messages: [][]byte{{3}}})
	}
	if subscriber, subscription := c.learner.subscribers["s"], c.learner.plans["s"]; subscriber.Cursor[0] != 5 || subscription.Cursor[0] != 5 {
		t.Errorf("after 5 and then 3: %+v and %+v", subscriber, subscription)
	}
}

func TestAPlanIsReplacedOnlyByOneWhoHasSeenIt(t *testing.T) {
	c := newCourt(t, 0)
	create := Run{Kind: Replan, Name: "s", Messages: [][]byte{[]byte("plan"), {1}}}
	if one, other := c.rule(create), c.rule(create); one.Outcome != Ordered || other.Outcome != OutOfOrder {
		t.Errorf("two who had seen no plan were told %+v and %+v", one, other)
	}
}

func TestALateReleaseLeavesALaterHold(t *testing.T) {
	c := newCourt(t, 0)
	c.rule(Run{Kind: Hold, Name: "s", Number: 7})
	c.rule(Run{Kind: Hold, Name: "s", Number: 5})
	if c.rule(Run{Kind: Release, Name: "s", Number: 5}); len(c.learner.subscribers) != 1 {
		t.Error("the hold is gone")
	}
	if c.rule(Run{Kind: Release, Name: "s", Number: 7}); len(c.learner.subscribers) != 0 {
		t.Error("the hold stays")
	}
}

func TestAHoldKeepsItsOwnBatchAndWhatASubscriberHasYetToRead(t *testing.T) {
	c := newCourt(t, 0)
	c.rule(Run{Kind: Hold, Name: "s", Number: 1})
	before := c.last.Slot - 1
	if c.rule(Run{Kind: Hold, Name: "s", Number: 2}); c.learner.subscribers["s"].Through != before {
		t.Errorf("it counts as having read through slot %d, not %d", c.learner.subscribers["s"].Through, before)
	}
}
