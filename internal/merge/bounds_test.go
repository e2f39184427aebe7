package merge

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func TestNoSlotIsGivenUpBeyondTheHorizonOrUsedOnceGivenUp(t *testing.T) {
	l := NewLeveler(1000, 0, 0, Epoch, 500)
	if slot := l.Next(0); slot != 501 {
		t.Errorf("the first slot above 500 is %d", slot)
	}
	if slot := l.Skip(0, 500); slot != 500 {
		t.Errorf("a skip reaches %d, with the horizon at 500", slot)
	}
	if skipped, slot := l.Skip(time.Second, 9000), l.Next(0); slot <= skipped {
		t.Errorf("slot %d is used after a skip through %d", slot, skipped)
	}
}

func TestAFrontierNeverFalls(t *testing.T) {
	var f Frontier
	f.Learn(2, 20)
	if f.Announce(Announcement{After: 1, Slot: 15}); f.Slot() != 20 {
		t.Errorf("a late skip has moved it from 20 to %d", f.Slot())
	}
}

func TestAPositionIsPassedOnlyOnceNothingCanPrecedeIt(t *testing.T) {
	m := NewMerger[string](Order{1}, []topology.RingID{1, 2})
	at := Position{5, 2}
	if m.Add(2, 5, "a"); m.Passed(Position{5, 1}) {
		t.Error("a slot of ring 1 is passed before ring 1 has reached it")
	}
	if m.Skip(1, 5); m.Passed(at) {
		t.Error("a batch is passed before it has come out")
	}
	m.Next()
	if m.Skip(1, 3); !m.Passed(at) {
		t.Error("a batch that has come out is not passed")
	}
}

func TestAJumpNeverSetsTheClockBack(t *testing.T) {
	l := NewLeveler(1000, 0, 0, Epoch, 500)
	if far := l.Jump(0, 7); far != 0 || l.Clock(0) != 500 {
		t.Errorf("it has jumped by %d, from 500 to %d", far, l.Clock(0))
	}
}
