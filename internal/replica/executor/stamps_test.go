package executor

import (
	"bufio"
	"bytes"
	"io"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/services"
)

// A stampRig is an executor of partition 0 of three, with a machine that has no state but notes its stamps.
type stampRig struct {
	*testing.T
	x       *Executor
	stamp   services.Stamp
	applied []services.Stamp
}

const stampOwn, stampShared topology.RingID = 1, 9

func newStampRig(t *testing.T) *stampRig {
	g := &stampRig{T: t}
	g.x = New(&topology.Cluster{Merge: topology.Merge{M: 1, Lambda: 1e6}, Services: []topology.Service{{
		Name: "s", SharedRing: stampShared, Partitions: []topology.Partition{{Ring: stampOwn}, {Ring: 2}, {Ring: 3}},
	}}}, "s", 0, StandardLimits)
	g.load(nil)
	return g
}

func (g *stampRig) load(r *bufio.Reader) {
	image, _, err := Restore(func(services.Partition) (services.StateMachine, error) { return g, nil }, services.Partition{}, r)
	must(g.T, err)
	g.x.SetImage(image)
}

func (g *stampRig) restart(withSessions bool) {
	var saved bytes.Buffer
	snapshot, err := g.x.Snapshot(withSessions)
	must(g.T, err)
	_, err = snapshot.Save(&saved)
	must(g.T, err)
	g.load(bufio.NewReader(&saved))
}

func (g *stampRig) Stamp(s services.Stamp)                           { g.stamp = s }
func (g *stampRig) Query([]byte) ([]byte, error)                     { return nil, nil }
func (g *stampRig) Snapshot() (services.Snapshot, error)             { return g, nil }
func (g *stampRig) Save(io.Writer) ([]services.File, error)          { return nil, nil }
func (g *stampRig) Release()                                         {}
func (g *stampRig) Restore(io.Reader) error                          { return nil }
func (g *stampRig) Close() error                                     { return nil }
func (g *stampRig) Wants(*Envelope) bool                             { return false }
func (g *stampRig) Answer(*Envelope, Results, error, merge.Position) {}
func (g *stampRig) Full() bool                                       { return false }

func (g *stampRig) Apply([]byte) ([]byte, error) {
	g.applied = append(g.applied, g.stamp)
	return nil, nil
}

// run applies a batch whose slot and count are given in seconds. It has a request of two commands
// for each list of partitions. run returns the last stamp that the machine has applied.
func (g *stampRig) run(ring topology.RingID, level topology.Level, slot, elapsed merge.Slot, requests ...[]int) services.Stamp {
	var messages [][]byte
	for _, partitions := range requests {
		messages = append(messages, (&Envelope{Request: Request{Partitions: partitions, Commands: [][]byte{{1}, {2}}}}).Encode())
	}
	genesis := paxos.NewGenesis(0, 0, paxos.Names{})
	genesis.Add(slot*1e6, 0, messages...)
	e := genesis.Flush().Entries[0]
	e.Level, e.Drift = level, (slot-elapsed)*1e6
	must(g.T, g.x.Add(Batch{merge.Position{Slot: e.Slot, Ring: ring}, e}))
	_, err := g.x.Run(g)
	must(g.T, err)
	return g.applied[len(g.applied)-1]
}

func TestARequestForOtherPartitionsUsesUpItsRevisions(t *testing.T) {
	g := newStampRig(t)
	last := g.run(stampShared, topology.Level2, 10, 1, []int{1, 2}, []int{0, 1})
	if first := g.x.revisions.First(merge.Position{Slot: 10e6, Ring: stampShared}); last.Revision != first+3 || g.applied[0].Revision != first+2 {
		t.Errorf("the batch begins at %d, and its second request has %+v", first, g.applied)
	}
}

func TestStampsBeginWithLevel2AndNeverStop(t *testing.T) {
	g := newStampRig(t)
	if s := g.run(stampOwn, 0, 10, 10, []int{0}); s != (services.Stamp{}) {
		t.Errorf("a stamp at the first level: %+v", s)
	}
	first := g.run(stampOwn, topology.Level2, 20, 20, []int{0})
	g.restart(true)
	// The other ring's coordinator has yet to hear of the level, and its slots are no count of time.
	want := g.x.revisions.First(merge.Position{Slot: 900e6, Ring: stampShared}) + 1
	if s := g.run(stampShared, 0, 900, 900, []int{0, 1}); first.Revision == 0 || s.Revision != want || s.Elapsed != 0 {
		t.Errorf("%+v follows %+v", s, first)
	}
}

func TestAPartitionCountsTimeOnceAndIgnoresJumps(t *testing.T) {
	g := newStampRig(t)
	want := func(ring topology.RingID, slot, elapsed merge.Slot, seconds time.Duration, why string) {
		t.Helper()
		partitions := map[topology.RingID][]int{stampOwn: {0}, stampShared: {0, 1}}[ring]
		if got := g.run(ring, topology.Level2, slot, elapsed, partitions).Elapsed; got != seconds*time.Second {
			t.Fatalf("%v have passed, not %d s: %s", got, seconds, why)
		}
		g.restart(true)
	}
	want(stampOwn, 1000, 100, 0, "the first batch")
	want(stampShared, 1001, 500, 0, "the rings' counts have nothing in common")
	want(stampOwn, 1010, 110, 9, "the own ring's count has moved")
	want(stampShared, 1012, 511, 11, "the shared ring's has, mostly meanwhile")
	want(stampOwn, 5000, 113, 12, "slots have jumped")
	want(stampShared, 5001, 4000, 13, "the own ring has left out much time")
	g.restart(false)
	want(stampOwn, 9000, 9000, 13, "a restored cluster counts afresh")
}
