package replica

import (
	"bytes"
	"errors"
	"log/slog"
	"math"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/replica/executor"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/services"
	"github.com/mrpd/mrpd/services/mrpstore"
)

const origin, limit, valueBytes, readCount = 7, 64 << 10, 10 << 10, 200

var storeMachine = mrpstore.New(mrpstore.Options{})

// A coreRig is a replica of partition 0 of apart that serves, with a small cache.
type coreRig struct {
	*Core
	t      *testing.T
	stream *listStream
	header paxos.Header // of the last batch
}

// A listStream delivers the batches that a test has put in it.
type listStream struct {
	Stream
	batches []executor.Batch
	decided map[topology.RingID]paxos.Header
}

func (s *listStream) Next() (at merge.Position, e paxos.Entry, ok bool, _ error) {
	if ok = len(s.batches) > 0; ok {
		at, e, s.batches = s.batches[0].At, s.batches[0].Entry, s.batches[1:]
	}
	return at, e, ok, nil
}

func (*listStream) Passed(merge.Position) bool                { return false }
func (*listStream) Reach(merge.Position)                      {}
func (s *listStream) Decided(id topology.RingID) paxos.Header { return s.decided[id] }
func (*listStream) Trouble() (topology.RingID, string)        { return 0, "" }

func newCoreRig(t *testing.T, factory services.Factory) *coreRig {
	t.Helper()
	spec, err := topology.Parse("test", []byte(apart))
	must(t, err)
	tuning := DefaultTuning()
	tuning.Cache = limit
	c := &coreRig{t: t, stream: new(listStream)}
	c.Core = NewCore(CoreConfig{
		Self: 2, Cluster: spec, Service: "store", Origin: origin, Tuning: tuning, Logger: slog.New(slog.DiscardHandler),
		Notes: func() [][]byte { return nil },
		Open:  func([]ring.Start) (Stream, error) { return c.stream, nil },
	})
	c.Flush()
	image, snapshot, err := executor.Restore(factory, services.Partition{Count: 2, Of: spec.Service("store").PartitionOf}, nil)
	must(t, err)
	snapshot.Release()
	c.Finished(image, recovery.Checkpoint{}, nil)
	c.Flush()
	c.Synced(paxos.Progress{}, nil)
	c.reads.placed[0].target = merge.Position{}
	c.Flush()
	return c
}

// order puts a batch of one ring in the stream.
func (c *coreRig) order(id topology.RingID, requests ...Envelope) {
	var messages []byte
	for _, e := range requests {
		messages = wire.AppendBytes(messages, e.Encode())
	}
	c.header.Slot++
	body := wire.AppendBytes(wire.AppendUint([]byte{byte(paxos.Deliver), 0, 0}, len(requests)), messages)
	entry := paxos.Entry{Header: c.header, Verdicts: []paxos.Verdict{{Seq: c.header.Seq + 1}}, Body: body}
	c.header.Seq += uint64(len(requests))
	c.stream.batches = append(c.stream.batches, executor.Batch{At: merge.Position{Slot: entry.Slot, Ring: id}, Entry: entry})
}

func (c *coreRig) request(command storecmd.Command) Envelope {
	partitions, err := command.Partitions(c.layout.service)
	must(c.t, err)
	return Envelope{Request: Request{Partitions: partitions, ReadOnly: command.ReadOnly(), Commands: [][]byte{command.Encode()}}}
}

var (
	putLarge  = storecmd.Command{Kind: storecmd.Put, Key: "a", Value: make([]byte, valueBytes)}
	readLarge = storecmd.Command{Kind: storecmd.Read, Key: "a"}
)

func TestOnePassHoldsBoundedReads(t *testing.T) {
	c := newCoreRig(t, storeMachine)
	c.order(c.layout.own, c.request(putLarge))
	r := &round{cluster: c.cfg.Cluster}
	for range readCount {
		r.reads = append(r.reads, &Read{Commands: [][]byte{readLarge.Encode()}})
	}
	c.reads.placed = []*round{r}
	served := 0
	for more := true; more; {
		out := c.Flush()
		if len(out.Reads)*valueBytes > 2*limit {
			t.Fatalf("one pass holds the results of %d reads", len(out.Reads))
		}
		served, more = served+len(out.Reads), out.More
	}
	if served != readCount {
		t.Errorf("%d reads were served", served)
	}
}

// A batch of small requests can have results of any size.
func TestABatchPausesForItsResultsAndIsSavedOnlyWhole(t *testing.T) {
	c := newCoreRig(t, storeMachine)
	write := c.request(putLarge)
	write.Session, write.Number = Session{Expires: math.MaxUint64}, 1
	batch := []Envelope{write}
	for serial := range uint64(readCount) {
		read := c.request(readLarge)
		read.Ticket, read.Keep = Ticket{Origin: origin + 1, Serial: serial + 1}, true
		batch = append(batch, read)
	}
	c.order(c.layout.own, batch...)
	c.order(c.layout.own, batch[1:]...)
	c.CheckpointNow()

	answered, savedAfter := 0, 0
	for more := true; more; {
		out, held := c.Flush(), 0
		for _, o := range out.Outcomes {
			held += o.Results.Size()
			if _, kept, _ := c.Lookup(o.Ticket.Key()); o.Results == nil || o.Ticket.Serial != 0 && kept == nil {
				t.Fatalf("outcome %d has lost its results: %v", answered, o.Err)
			}
			answered++
		}
		if held > limit {
			t.Fatalf("one pass holds %d bytes of results", held)
		}
		if out.Job.Kind == recovery.Save {
			savedAfter = answered
		}
		more = out.More
	}
	if answered != 1+2*readCount || savedAfter != len(batch) {
		t.Errorf("%d requests were answered, and the checkpoint came after %d", answered, savedAfter)
	}
}

func TestAStateIsInFormat2OnlyAfterABatchAtLevel2(t *testing.T) {
	c := newCoreRig(t, storeMachine)
	for i, level := range []topology.Level{0, topology.Level2} {
		c.header.Level = level
		c.order(c.layout.own, c.request(putLarge))
		c.Flush()
		snapshot, err := c.executor.Snapshot(true)
		must(t, err)
		var saved bytes.Buffer
		_, err = snapshot.Save(&saved)
		must(t, err)
		snapshot.Release()
		if format := int(saved.Bytes()[1]); format != i+1 {
			t.Errorf("at level %d the format is %d", level, format)
		}
	}
}

// A peer may have abandoned a scan, and gone on, before this replica has heard of the fence.
func TestAScanIsAnsweredOnlyOnceASyncShowsNoFence(t *testing.T) {
	for _, fenced := range []bool{false, true} {
		c := newCoreRig(t, storeMachine)
		c.header.Level = topology.Level2
		scan := c.request(storecmd.Command{Kind: storecmd.Scan})
		scan.Ticket = Ticket{Origin: origin, Serial: 1}
		c.Read(&Read{Commands: [][]byte{readLarge.Encode()}})
		c.Flush()
		c.order(c.layout.shared, scan)
		c.Step(3, Message{From: 1, reached: executor.Place{Slot: 1, Seq: 1}})
		early := len(c.Flush().Outcomes)
		c.Synced(paxos.Progress{}, nil) // it began before the scan was clear
		early += len(c.Flush().Outcomes)
		c.Synced(paxos.Progress{Decided: paxos.Header{DataSlot: 2}}, nil)
		if early += len(c.Flush().Outcomes); early > 0 {
			t.Fatal("the scan was answered before the own ring's last batch had come")
		}

		last := c.request(readLarge)
		if fenced {
			last.Commands = nil
		}
		c.order(c.layout.own, last)
		if got := c.Flush().Outcomes; len(got) != 1 || errors.Is(got[0].Err, fault.ErrUnavailable) != fenced || (got[0].Results == nil) != fenced {
			t.Errorf("with a fence: %v; the outcomes are %+v", fenced, got)
		}
	}
}

func TestAFenceFreesOnlyTheReadsBeforeIt(t *testing.T) {
	for name, next := range map[string]storecmd.Command{"a later read": {Kind: storecmd.Scan}, "a write": add("a", "z")} {
		c := newCoreRig(t, storeMachine)
		c.header.Level = topology.Level2
		c.order(c.layout.shared, c.request(storecmd.Command{Kind: storecmd.Scan}))
		if !next.ReadOnly() {
			c.order(c.layout.shared, c.request(next))
		}
		c.Flush()
		c.SetTime(c.cfg.GiveUp)
		if c.Flush().Fence == nil {
			t.Fatal("it proposes no fence")
		}
		if next.ReadOnly() {
			c.order(c.layout.shared, c.request(next))
		}
		c.Fenced(paxos.Verdict{}, fault.ErrOutcomeUnknown)
		if c.Flush(); c.executor.Position().Slot != 0 {
			t.Fatal("it has gone on behind a fence that may not be decided")
		}
		c.Fenced(paxos.Verdict{}, nil)
		if c.Flush(); c.executor.Position().Slot != 1 {
			t.Errorf("with %s next, it has got to %v", name, c.executor.Position())
		}
	}
}

func TestBelowLevel2NothingIsAbandonedOrNoted(t *testing.T) {
	c := newCoreRig(t, storeMachine)
	c.cfg.Cluster.Level = 0
	c.order(c.layout.shared, c.request(storecmd.Command{Kind: storecmd.Scan}))
	c.Flush()
	c.SetTime(c.cfg.GiveUp)
	fence := c.Flush().Fence
	c.Step(3, Message{From: 1, reached: executor.Place{Slot: 1, Seq: 1}})
	if hint := c.Flush().Hint; fence != nil || hint != nil || c.executor.LastWrite().Slot != 1 {
		t.Errorf("the fence is %v, the hint %v, and the last batch to save %v", fence, hint, c.executor.LastWrite())
	}
}
