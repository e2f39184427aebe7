package executor

import (
	"testing"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

func TestTheClockOfSessionsStaysBetweenItsLastReadingAndTheSlot(t *testing.T) {
	var c sessionClock
	for _, step := range []struct {
		what                string
		history             paxos.Ballot
		slot, elapsed, want merge.Slot
	}{
		{"the first batch", 0, 10_000, 10_000, 10_000},
		{"a count that falls", 0, 20_000, 5000, 10_000},
		{"a period in which the count outruns the slots", 0, 20_001, 20_000, 20_001},
		{"a history with lower slots", 1, 3000, 3000, 20_001},
		{"the end of a period in that", 1, 3000 + life, 3000 + life, 20_001},
	} {
		c.advance(&paxos.Header{History: step.history, Slot: step.slot, Drift: step.slot - step.elapsed}, life)
		if c.now != step.want {
			t.Fatalf("after %s it reads %d, not %d", step.what, c.now, step.want)
		}
	}
}

func TestNoTimePassesWhenTheCountFalls(t *testing.T) {
	var c sessionClock
	c.advance(&paxos.Header{Slot: 10_000}, life)
	if newPeriod := c.advance(&paxos.Header{Slot: 10_001, Drift: 2}, life); newPeriod {
		t.Error("a session's whole life has passed")
	}
}
