package replica

import (
	"errors"
	"log/slog"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/replica/executor"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/services"
)

const (
	beforeSharing = `version: 2
rings: [{id: 11, acceptors: [1]}]
store: {partitions: [{ring: 11, replicas: [2]}]}`
	whileSharing = `version: 2
rings: [{id: 10, acceptors: [1], strict_since: 5}, {id: 11, acceptors: [1], strict_since: 5}]
store: {shared_ring: 10, shared_pending: true, partitions: [{ring: 11, replicas: [2]}]}`
)

// A loneRig is a coreRig whose store has no shared ring at first.
type loneRig struct {
	*coreRig
	starts  []ring.Start                   // of the last stream
	reached map[topology.RingID]merge.Slot // how far each ring has skipped
	openErr error
}

// A skippingStream has passed what the rig's rings have reached.
type skippingStream struct {
	*listStream
	rig *loneRig
}

func (skippingStream) Close() {}

func (s skippingStream) Passed(p merge.Position) bool {
	return !slices.ContainsFunc(s.rig.starts, func(r ring.Start) bool { return s.rig.reached[r.Ring] < s.rig.layout.Through(p, r.Ring) })
}

func parsed(t *testing.T, file string) *topology.Cluster {
	t.Helper()
	c, err := topology.Parse("test", []byte(file))
	must(t, err)
	return c
}

// newLoneRig returns a replica that has loaded a checkpoint, and has asked for its first sync.
func newLoneRig(t *testing.T, at merge.Position) *loneRig {
	t.Helper()
	c := &loneRig{coreRig: &coreRig{t: t, header: paxos.Header{Level: topology.Level2}}, reached: map[topology.RingID]merge.Slot{}}
	c.Core = NewCore(CoreConfig{
		Self: 2, Cluster: parsed(t, beforeSharing), Service: "store", Origin: origin, Tuning: DefaultTuning(), Logger: slog.New(slog.DiscardHandler),
		Notes: func() [][]byte { return nil },
		Open: func(starts []ring.Start) (Stream, error) {
			if c.openErr != nil {
				return nil, c.openErr
			}
			c.starts, c.stream = starts, &listStream{decided: map[topology.RingID]paxos.Header{10: c.header, 11: c.header}}
			return skippingStream{c.stream, c}, nil
		},
	})
	c.Flush()
	image, snapshot, err := executor.Restore(storeMachine, services.Partition{Count: 1, Of: func(string) int { return 0 }}, nil)
	must(t, err)
	snapshot.Release()
	c.Finished(image, recovery.Checkpoint{Position: at}, nil)
	c.Flush()
	return c
}

func servingLoneRig(t *testing.T) *loneRig {
	t.Helper()
	c := newLoneRig(t, merge.Position{})
	c.Synced(paxos.Progress{}, nil)
	c.Flush()
	return c
}

// served runs a pass, and counts the reads that it answers.
func (c *loneRig) served() (n int) {
	for _, r := range c.Flush().Reads {
		must(c.t, r.Err)
		n++
	}
	return n
}

func (c *loneRig) readThrough(slot merge.Slot) {
	c.Read(&Read{When: When{Through: c.layout.revisions.First(merge.Position{Slot: slot, Ring: 11})}})
}

func TestAReplicaStopsAtAMarkUntilItMergesTheSharedRing(t *testing.T) {
	c := servingLoneRig(t)
	put := c.request(storecmd.Command{Kind: storecmd.Put, Key: "a"})
	c.order(11, put)
	c.header.StrictSince = 5
	c.order(11, put)
	c.Flush()
	c.openErr = errors.New("the node has yet to start the ring")
	c.SetCluster(parsed(t, whileSharing))
	if c.Flush(); c.executor.Position().Slot != 1 {
		t.Fatalf("it has applied through %v", c.executor.Position())
	}
	for range 2 {
		c.SetTime(c.now + 2*c.cfg.GiveUp)
		c.Tick()
	}
	if problem := c.Status().Problem; !strings.Contains(problem, "a later revision of the topology") {
		t.Errorf("its problem is %q", problem)
	}

	c.openErr = nil
	c.SetCluster(parsed(t, whileSharing))
	if want := []ring.Start{{Ring: 10, After: 1}, {Ring: 11, After: 1}}; !slices.Equal(c.starts, want) {
		t.Fatalf("it goes on from %v", c.starts)
	}
	c.header.Slot = 1
	c.order(11, put)
	if c.Flush(); c.executor.Load().Writes != 2 {
		t.Errorf("it has applied %d writes of 2", c.executor.Load().Writes)
	}
}

func TestTheSharedRingIsMergedFromTheLastBatchThatIsQueued(t *testing.T) {
	c := servingLoneRig(t)
	c.order(11, c.request(storecmd.Command{Kind: storecmd.Put, Key: "a"}))
	_, err := c.pull()
	must(t, err)
	if c.SetCluster(parsed(t, whileSharing)); c.starts[1] != (ring.Start{Ring: 11, After: 1}) {
		t.Errorf("it goes on from %v", c.starts)
	}
}

func TestAnOutdatedReplicaVouchesForNothingBeyondTheMark(t *testing.T) {
	c := servingLoneRig(t)
	c.stream.decided[11], c.reached[11] = paxos.Header{Level: topology.Level2, StrictSince: 5}, math.MaxInt32
	if c.readThrough(640); c.served() != 0 {
		t.Fatal("a skip has taken it past the mark")
	}
	c.reached[10] = math.MaxInt32
	if c.SetCluster(parsed(t, whileSharing)); c.served() != 1 {
		t.Error("the read is not served once it has the shared ring")
	}
}

// The checkpoint is a peer's, and the node has yet to learn the entries before it.
func TestACheckpointFromBeyondTheMarkTakesNoReplicaPastIt(t *testing.T) {
	c := newLoneRig(t, merge.Position{Slot: 640, Ring: 11})
	if c.readThrough(640); c.served() != 0 {
		t.Fatal("it has vouched for a revision before any sync")
	}
	c.Synced(paxos.Progress{Frontier: 640, Decided: paxos.Header{StrictSince: 5}}, nil)
	if c.served()+c.served() != 0 || c.Phase() == recovery.Serving {
		t.Fatal("it serves, though a sync has shown the mark")
	}
	c.reached[10], c.reached[11] = 640, 640
	if c.SetCluster(parsed(t, whileSharing)); c.served() != 1 {
		t.Fatal("the read is not served once it has the shared ring")
	}
	// The shared ring has the lower id, so another replica may have applied its slot 641 before the sync.
	if c.Phase() == recovery.Serving {
		t.Fatal("it serves before the shared ring has caught up with the sync")
	}
	c.reached[10] = 641
	if c.Flush(); c.Phase() != recovery.Serving {
		t.Error("it does not serve once it has")
	}
}
