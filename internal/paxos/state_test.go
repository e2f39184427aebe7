package paxos

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// A court is a coordinator's state, and a learner's that restarts from its own
// snapshot after every entry and must stay equal to it.
type court struct {
	t            testing.TB
	cfg          Config
	tip, learner *state
	last         Header
}

func newCourt(t testing.TB, table int) *court {
	c := &court{t: t, cfg: Config{Merge: topology.Merge{Lambda: 1}, Tuning: Tuning{SenderTable: table, SenderMemory: 100 * time.Second}}}
	c.tip, c.learner = newState(&c.cfg), newState(&c.cfg)
	return c
}

func (c *court) rule(run Run) Verdict {
	c.t.Helper()
	e := Entry{Header: Header{Instance: c.last.Instance + 1, Slot: c.last.Slot + 1}, Body: run.append(nil)}
	c.tip.rule(c.last, &e)
	c.learner.apply(c.last, &e)
	c.last = e.Header
	var err error
	if c.learner, err = decodeState(&c.cfg, c.learner.encode()); err != nil || !bytes.Equal(c.learner.encode(), c.tip.clone().encode()) {
		c.t.Fatalf("the learner's state differs from the coordinator's: %v", err)
	}
	return e.Verdicts[0]
}

func (c *court) send(name string, number uint64, count int, want Verdict) {
	c.t.Helper()
	if got := c.rule(Run{Name: name, Number: number, Messages: make([][]byte, count)}); got != want {
		c.t.Fatalf("%q sent %d from number %d: got %+v, want %+v", name, count, number, got, want)
	}
}

func TestANewHistoryFiltersWhatSurvivedAndNothingElse(t *testing.T) {
	c := newCourt(t, 1<<20)
	c.send("a", 1, 2, Verdict{Ordered, 1})
	survived := c.last
	c.send("a", 3, 2, Verdict{Ordered, 3})
	c.send("b", 1, 1, Verdict{Ordered, 5})
	c.send("a", 5, 1, Verdict{Ordered, 6})
	c.last = survived
	c.tip.rewind(survived)
	c.learner.rewind(survived)

	c.send("a", 1, 2, Verdict{Duplicate, 1})
	c.send("a", 5, 1, Verdict{OutOfOrder, 3})
	c.send("b", 1, 1, Verdict{Ordered, 3})
	c.send("a", 3, 2, Verdict{Ordered, 4})
}

func TestDuplicateFilter(t *testing.T) {
	c := newCourt(t, 1<<20)
	c.send("a", 2, 1, Verdict{OutOfOrder, 1})
	c.send("a", 1, 3, Verdict{Ordered, 1})
	c.send("", 0, 2, Verdict{Ordered, 4})
	c.send("a", 4, 2, Verdict{Ordered, 6})
	c.send("a", 1, 3, Verdict{Duplicate, 1})
	c.send("a", 5, 1, Verdict{Duplicate, 7})
	c.send("a", 3, 2, Verdict{Duplicate, 0}) // its seqs are not consecutive
	c.send("a", 5, 2, Verdict{OutOfOrder, 6})
	c.send("a", 7, 1, Verdict{OutOfOrder, 6})
	c.send("b", 1, 1, Verdict{Ordered, 8})

	for i := range uint64(maxSpans) {
		c.send("a", 6+i, 1, Verdict{Ordered, 9 + 2*i})
		c.send("", 0, 1, Verdict{Ordered, 10 + 2*i})
	}
	c.send("a", 6, 1, Verdict{Duplicate, 9})
	c.send("a", 4, 2, Verdict{Duplicate, 0})
}

func TestAFullTableRefusesNewSendersBeforeItForgetsRecentOnes(t *testing.T) {
	c := newCourt(t, 2*senderSize)
	c.send("a", 1, 1, Verdict{Ordered, 1})
	c.send("b", 1, 1, Verdict{Ordered, 2})
	c.send("c", 1, 1, Verdict{TableFull, 0})
	c.send("a", 1, 1, Verdict{Duplicate, 1})

	c.last.Slot += 200
	c.send("b", 2, 1, Verdict{Ordered, 3})
	c.send("c", 1, 1, Verdict{Ordered, 4})
	c.send("a", 2, 1, Verdict{OutOfOrder, 1})
}

func TestSubscribersOnlyMoveOnAndAreBounded(t *testing.T) {
	c := newCourt(t, 0)
	ack := func(name string, slot merge.Slot) Outcome {
		return c.rule(Run{Kind: Acknowledge, Name: name, Number: uint64(slot), Messages: [][]byte{{byte(slot)}}}).Outcome
	}
	ack("s", 5)
	if ack("s", 3); c.learner.subscribers["s"].Through != 5 || c.last.Seq != 0 {
		t.Fatalf("after acknowledging 5 and 3: %+v, seq %d", c.learner.subscribers, c.last.Seq)
	}
	for i := 1; i < MaxSubscribers; i++ {
		c.tip.subscribers[fmt.Sprint(i)], c.learner.subscribers[fmt.Sprint(i)] = Subscriber{}, Subscriber{}
	}
	if ack("new", 1) != TableFull || ack("s", 6) != Ordered {
		t.Fatal("a full table must refuse new subscribers only")
	}
	if c.rule(Run{Kind: Unsubscribe, Name: "s"}); ack("new", 1) != Ordered {
		t.Fatal("unsubscribing made no room")
	}
}

func TestAStrayFirstBatchIsNotOrderedAgain(t *testing.T) {
	s := newState(&Config{})
	old := &Propose{Batch: BatchID{1, 100, 1}}
	s.apply(Header{}, &Entry{Header: Header{Instance: 1, Batch: old.Batch}})
	restarted := &Propose{Batch: BatchID{1, 200, 1}}
	if now, _ := s.admits(restarted); now {
		t.Error("a new stream was admitted from a proposer that has not seen its old one end")
	}
	restarted.Seen = 1
	if now, _ := s.admits(restarted); !now {
		t.Error("a new stream was refused")
	}
	s.apply(Header{}, &Entry{Header: Header{Instance: 2, Batch: restarted.Batch}})
	if now, later := s.admits(old); now || later {
		t.Error("the old stream's first batch was admitted again")
	}
}

func FuzzState(f *testing.F) {
	c := newCourt(f, 1<<20)
	c.send("a", 1, 2, Verdict{Ordered, 1})
	run := Run{Name: "a", Number: 3, Messages: [][]byte{[]byte("m"), nil}}
	f.Add(c.tip.encode(), run.append(nil))
	f.Fuzz(func(t *testing.T, encoded, body []byte) {
		s, err := decodeState(&c.cfg, encoded)
		if err != nil {
			return
		}
		e := Entry{Header: Header{Instance: s.instance + 1, Slot: 1}, Body: body}
		if e.Instance == 0 {
			return
		}
		s.rule(Header{}, &e)
		delivered := uint64(0)
		for range e.Messages() {
			delivered++
		}
		if _, err := decodeState(&c.cfg, s.encode()); err != nil || !e.Complete() || delivered != e.Seq {
			t.Fatalf("%d messages delivered of %d, %v", delivered, e.Seq, err)
		}
	})
}
