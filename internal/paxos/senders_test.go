package paxos

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/merge"
)

func TestASenderIsRememberedByElapsedTimeAlone(t *testing.T) {
	s := newState(&Config{Tuning: Tuning{SenderTable: 1}})
	s.senders.memory = merge.Slots(1, time.Minute)
	for i, c := range []struct {
		name          string
		number        uint64
		slot, elapsed merge.Slot
		want          Outcome
	}{
		{"a", 1, 1000, 0, Ordered},
		{"a", 2, 2000, 50, Ordered},
		{"b", 1, 3000, 110, TableFull},
		{"a", 2, 4000, 110, Duplicate},
		{"b", 1, 5000, 111, Ordered},
	} {
		run := Run{Name: c.name, Number: c.number, Messages: [][]byte{nil}}
		e := Entry{Header: Header{Instance: Instance(i + 1), Slot: c.slot, Drift: c.slot - c.elapsed}, Body: run.append(nil)}
		if s.rule(Header{}, &e); e.Verdicts[0].Outcome != c.want {
			t.Fatalf("%+v: the verdict is %+v", c, e.Verdicts[0])
		}
	}
}

func TestOnlyOrderedRunsAreDelivered(t *testing.T) {
	named := Run{Name: "a", Number: 1, Messages: [][]byte{[]byte("m")}}
	l := founded(1).then(first, named).then(first, named).then(first, Run{Kind: Acknowledge, Name: "s", Messages: [][]byte{{1}}})
	delivered := 0
	for _, e := range l {
		for range e.Messages() {
			delivered++
		}
	}
	if delivered != 1 {
		t.Errorf("%d messages are delivered, and one was ordered", delivered)
	}
}
