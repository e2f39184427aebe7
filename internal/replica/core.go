package replica

import (
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/replica/executor"
	"github.com/mrpd/mrpd/internal/ring"
)

// TickEvery is how often a Core wants Tick.
const TickEvery = 100 * time.Millisecond

// Tuning holds timers and bounds. None but Sessions affects safety.
type Tuning struct {
	recovery.Tuning
	GiveUp   time.Duration // at the barrier before requests fail; a read is abandoned after half
	LastSave time.Duration // the most that a clean stop spends on a checkpoint

	CheckpointBytes uint64 // of log between checkpoints, at least
	Lookahead       int    // bytes of batches read but not yet applied
	Cache           int    // bytes of results that are not replicated

	Sessions executor.SessionLimits // the same on all replicas

	ScrubEvery time.Duration // between checks of a replica's files
	ScrubRate  int64         // bytes a second that a node reads for them
}

// DefaultTuning returns the values that nodes use.
func DefaultTuning() Tuning {
	return Tuning{
		Tuning: recovery.DefaultTuning(), GiveUp: 3 * time.Second, LastSave: 5 * time.Second, Sessions: executor.StandardLimits,
		CheckpointBytes: 64 << 20, Lookahead: 4 << 20, Cache: 32 << 20,
		ScrubEvery: 24 * time.Hour, ScrubRate: 8 << 20,
	}
}

// CoreConfig sets up a Core.
type CoreConfig struct {
	Self      topology.NodeID
	Cluster   *topology.Cluster
	Service   string
	Partition int
	Origin    uint64              // of this node's tickets
	Found     recovery.Checkpoint // what its folder seems to hold
	Hint      []byte              // from its folder
	Notes     func() [][]byte     // reads its folder's
	// Open starts a Stream, and asks each ring to skip to where it starts.
	Open   func([]ring.Start) (Stream, error)
	Logger *slog.Logger
	Tuning
}

// A Core joins one replica's executor and recovery to its rings and its callers. Its owner
// gives it inputs, then calls Flush and carries out what that returns. It calls Flush also
// when the Stream may have more.
//
// Invariants:
//   - It has a feed exactly while recovery is replaying or serving.
//   - Only a failure, a wait for votes that cannot end, or Close ends a feed inside a batch,
//     and the image is then closed.
//   - An Output has no answer from a pass in which the machine failed.
type Core struct {
	cfg        CoreConfig
	layout     layout
	holder     topology.RingID // of its reports
	now        time.Duration
	room       Room
	out, spare Output

	executor *executor.Executor
	recovery *recovery.Core
	feed     *feed
	answers  answers
	reads    reads
	captures captures
	owners   *ownership.Table // the last in an Output
	saved    uint64           // Image.LogBytes at the durable checkpoint
	hint     hint
	fencing  bool // a fence has been proposed, and Fenced has yet to be called
}

// A layout is a partition's part of the topology.
type layout struct {
	merge.Order
	name        string
	service     *topology.Service
	own, shared topology.RingID
	rings       []topology.RingID
	revisions   merge.Revisions
	knownMark   uint64 // while it has no shared ring: the own ring's StrictSince in the topology (shared.go)
}

// starts returns where each ring goes on after a position.
func (l *layout) starts(after merge.Position, in recovery.Histories) (starts []ring.Start) {
	for _, id := range l.rings {
		starts = append(starts, ring.Start{Ring: id, After: l.Through(after, id), History: in.Of(l.service, id)})
	}
	return starts
}

func (l *layout) replicas(partition int) []topology.NodeID {
	if !l.service.Has(partition) {
		return nil // it has been removed, or this node has yet to hear of it
	}
	return l.service.Partitions[partition].Replicas
}

// endOf returns the last position in the round of the merge that ends with slot.
func (l *layout) endOf(slot merge.Slot) merge.Position {
	return merge.Position{Slot: slot, Ring: max(l.own, l.shared)}
}

// Output is what a Core wants done. It lasts until the next Flush.
type Output struct {
	Hint     []byte // if set, give it to the folder before anything else is done
	Note     Note   // likewise
	Messages []Outgoing
	Outcomes []Outcome
	Reads    []*Read          // finished
	Sync     bool             // sync the partition's own ring, then call Synced
	Fence    []byte           // if set, propose it to that ring, then call Fenced
	Release  []byte           // if set, propose it to the shared ring; it is repeated if need be
	Job      recovery.Job     // carry it out, then call Finished
	Changed  bool             // commands have been applied
	Revision uint64           // if not zero, the replica has applied commands through it
	Owners   *ownership.Table // if set, the image has a new table
	More     bool             // call Flush again without waiting
	// Refusal, if set, ends the wait of all who have asked this replica for an
	// Outcome. It cannot say when they would get one, or whether.
	Refusal string
}

// NewCore returns a replica whose first Flush asks for its checkpoint to be loaded.
func NewCore(cfg CoreConfig) *Core {
	s := cfg.Cluster.Service(cfg.Service).Merging()
	c := &Core{cfg: cfg, hint: decodeHint(cfg.Hint), executor: executor.New(cfg.Cluster, cfg.Service, cfg.Partition, cfg.Sessions)}
	c.holder = recovery.HolderOf(s, cfg.Partition)
	c.layout = layout{merge.Order{M: cfg.Cluster.Merge.M}, partitionName(cfg.Service, cfg.Partition), s, s.Partitions[cfg.Partition].Ring, s.SharedRing, s.RingsOf(cfg.Partition),
		merge.RevisionsOf(cfg.Cluster.Merge, s), 0}
	c.answers = answers{origin: cfg.Origin, cache: cache{limit: cfg.Cache}}
	var seeders func() []topology.NodeID
	if !s.BeganWith(cfg.Partition) {
		seeders = c.seeders
	}
	c.recovery = recovery.NewCore(recovery.Config{
		Self: cfg.Self, Name: c.layout.name, Order: c.layout.Order, Found: cfg.Found, Logger: cfg.Logger, Tuning: cfg.Tuning.Tuning,
		Applied: c.executor.Position, Resume: c.resume, Suspend: c.suspend, Unload: c.closeImage, Seeders: seeders,
	})
	c.SetCluster(cfg.Cluster)
	return c
}

func partitionName(service string, partition int) string {
	return fmt.Sprintf("%s partition %d", service, partition)
}

// SetCluster follows a change of replicas or acceptors, or a new shared ring. It ignores a topology
// from which the partition has been removed, since the replica is about to be closed.
func (c *Core) SetCluster(cluster *topology.Cluster) {
	if cluster.Service(c.cfg.Service).IDOf(c.layout.own) != c.cfg.Partition {
		return
	}
	c.cfg.Cluster, c.layout.service = cluster, cluster.Service(c.cfg.Service)
	c.followRings(cluster)
	c.recovery.Peers().SetReplicas(c.layout.replicas(c.cfg.Partition))
}

// SetTime gives a reading of a monotonic clock, for the calls that follow.
func (c *Core) SetTime(now time.Duration) {
	c.now = now
	c.recovery.SetTime(now)
}

// Phase returns where the replica stands in recovery.
func (c *Core) Phase() recovery.Phase { return c.recovery.Phase() }

// Rewrite is recovery.Core.Rewrite.
func (c *Core) Rewrite() { c.recovery.Rewrite() }

// CheckpointNow is recovery.Core.CheckpointNow.
func (c *Core) CheckpointNow() { c.recovery.CheckpointNow() }

// Tick repeats what may have been lost, and gives up on what has taken too long.
func (c *Core) Tick() {
	if c.feed != nil {
		c.tickFeed()
	}
	if problem := c.problem(); problem != "" {
		c.refuse(problem)
	}
	c.recovery.Tick()
}

// refuse ends the wait of every caller.
func (c *Core) refuse(why string) {
	c.out.Reads, c.out.Refusal = c.reads.failAll(c.out.Reads, unavailable(why)), why
	c.answers.provisional = provisional{}
}

// Step takes a Message whose Service and To are this replica's.
func (c *Core) Step(from topology.NodeID, m Message) {
	switch {
	case m.Report != nil && m.Report.Holder != c.holder: // no peer, though its partition has had this id
	case m.Report != nil:
		c.recovery.Hear(from, *m.Report)
	case m.From >= topology.MaxPartitions || c.layout.shared == 0: // the others are about that ring
	case m.votes != nil:
		c.hearVotes(replicaID{m.From, from}, m.votes)
	default:
		c.hearSignal(from, m)
	}
}

// sendReport tells the partition's replicas, and its rings' acceptors.
func (c *Core) sendReport(r *recovery.Report) {
	r.Holder = c.holder
	nodes := slices.Clone(c.layout.replicas(c.cfg.Partition))
	for _, id := range c.layout.rings {
		spec := c.cfg.Cluster.Ring(id)
		nodes = append(nodes, slices.DeleteFunc(spec.Members(), func(id topology.NodeID) bool { return !spec.IsAcceptor(id) })...)
	}
	slices.Sort(nodes)
	c.send(&Message{Service: c.cfg.Service, From: c.cfg.Partition, Report: r}, slices.Compact(nodes))
}

func (c *Core) send(m *Message, nodes []topology.NodeID) {
	payload := m.encode()
	for _, id := range nodes {
		c.out.Messages = append(c.out.Messages, Outgoing{id, payload})
	}
}

// Lookup reports whether the request of a key has been answered here, and how. If
// not, an Outcome follows when it is.
func (c *Core) Lookup(key Key) (found bool, results Results, err error) {
	if found, results, err = c.executor.Lookup(key); found {
		return found, results, err
	}
	return c.answers.cache.lookup(key)
}

// Finished ends the Job in progress. A Load that succeeds gives an Image.
func (c *Core) Finished(image *executor.Image, checkpoint recovery.Checkpoint, err error) {
	if job := c.recovery.Job(); err == nil && job.Kind == recovery.Save {
		c.saved = job.LogBytes
		if c.feed != nil {
			c.feed.notes.current = false
		}
	} else if image != nil {
		c.executor.SetImage(image)
		c.saved = image.LogBytes()
	}
	c.recovery.Finished(checkpoint, err)
}

// Flush applies what it can, and returns what the inputs so far call for.
func (c *Core) Flush() *Output {
	if c.feed != nil {
		c.run()
	}
	c.makeRoom()
	c.recovery.Search(c.room.Spare)
	if c.recovery.WantsCut() && !c.executor.InBatch() {
		if err := c.cut(c.executor.Position()); err != nil {
			c.recovery.Fail(err)
		}
	}
	c.recovery.SetGeneration(c.executor.Table().Generation)
	var report *recovery.Report
	if c.out.Job, report = c.recovery.Flush(); report != nil {
		c.sendReport(report)
	}
	s := &c.spare
	clear(s.Messages)
	clear(s.Reads)
	c.out.Outcomes = c.answers.take(s.Outcomes)
	c.out, c.spare = Output{Messages: s.Messages[:0], Reads: s.Reads[:0]}, c.out
	return s
}

// Close ends the replica, once no Job is in progress. Its reads get no answer.
func (c *Core) Close() error {
	c.recovery.DropCut()
	c.suspend("it has stopped")
	return c.closeImage()
}

func (c *Core) closeImage() error {
	image := c.executor.Image()
	if image == nil {
		return nil
	}
	c.executor.SetImage(nil)
	return image.Close()
}
