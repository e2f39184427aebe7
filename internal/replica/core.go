package replica

import (
	"fmt"
	"log/slog"
	"math"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/services"
)

// TickEvery is how often a Core wants Tick.
const TickEvery = 100 * time.Millisecond

// Tuning holds timers and bounds. None but Sessions affects safety.
type Tuning struct {
	recovery.Tuning
	Report time.Duration // between a replica's reports
	GiveUp time.Duration // at the barrier before requests fail
	Retry  time.Duration // after a failure of recovery; it doubles with each

	CheckpointBytes uint64 // of log between checkpoints, at least
	Lookahead       int    // bytes of batches read but not yet applied
	Cache           int    // bytes of results that are not replicated

	Sessions SessionLimits // the same on all replicas

	ScrubEvery time.Duration // between checks of a replica's files
	ScrubRate  int64         // bytes a second that a node reads for them
}

// DefaultTuning returns the values that nodes use.
func DefaultTuning() Tuning {
	return Tuning{
		Tuning: recovery.DefaultTuning(),
		Report: time.Second, GiveUp: 3 * time.Second, Retry: 250 * time.Millisecond,
		CheckpointBytes: 64 << 20, Lookahead: 4 << 20, Cache: 32 << 20,
		Sessions:   standardLimits,
		ScrubEvery: 24 * time.Hour, ScrubRate: 8 << 20,
	}
}

// A Stream is the merge of a partition's rings. Its methods are ring.Reader's.
type Stream interface {
	Next() (at merge.Position, e paxos.Entry, ok bool, err error)
	Passed(merge.Position) bool
	Reach(merge.Position)
	Close()
	// Trouble names a ring that cannot decide, and gives paxos.Core.Problem.
	Trouble() (topology.RingID, string)
	// Fork returns where one of its rings last forked, as far as this node has learned.
	Fork(topology.RingID) paxos.Fork
}

// CoreConfig sets up a Core.
type CoreConfig struct {
	Self      topology.NodeID
	Cluster   *topology.Cluster
	Service   string
	Partition int
	Origin    uint64              // of this node's tickets
	Found     recovery.Checkpoint // what its folder seems to hold
	// Open starts a Stream, and asks each ring to skip to where it starts.
	Open   func([]ring.Start) (Stream, error)
	Logger *slog.Logger
	Tuning
}

// A Core is one replica. Its owner gives it inputs, then calls Flush and carries out
// what that returns. It calls Flush also when the Stream may have more.
type Core struct {
	cfg         CoreConfig
	service     *topology.Service
	order       merge.Order
	own, shared topology.RingID
	name        string
	now         time.Duration
	room        Room
	out, spare  Output

	sessionRules sessionRules

	phase     recovery.Phase
	image     *Image         // nil while there is no sound one
	at        merge.Position // image holds every batch through here
	histories recovery.Histories
	stream    Stream // nil unless it is replaying or serving
	queue     []batch
	queued    int
	envelope  Envelope // scratch

	barrier  barrier
	cache    cache
	reads    reads
	schedule schedule
	search   search
	watch    watch

	job     JobKind // in progress
	durable recovery.Checkpoint
	doubted bool // durable may be damaged, so others must not count on it
	peers   *recovery.Peers
}

type batch struct {
	at    merge.Position
	entry paxos.Entry
}

// Output is what a Core wants done. It lasts until the next Flush.
type Output struct {
	Messages []Outgoing
	Outcomes []Outcome
	Reads    []*Read // finished
	Sync     bool    // sync the partition's own ring, then call Synced
	Job      Job
	Changed  bool // commands have been applied
	More     bool // call Flush again without waiting
	// Refusal, if set, ends the wait of all who have asked this replica for an
	// Outcome. It cannot say when they would get one, or whether.
	Refusal string

	resultBytes int // added to Outcomes since addOutcome last dropped any
}

// An Outcome is this partition's answer to a request.
type Outcome struct {
	Key     Key // zero without a session
	Ticket  Ticket
	ReplyTo []byte // nil during replay; part of a batch, so copy it to keep it
	Results Results
	Err     error
}

// A Job is work on the replica's recovery.Folder. There is one at a time, and it ends
// with a call of Core.Finished.
type Job struct {
	Kind     JobKind
	Verify   bool                // Load
	At       recovery.Checkpoint // Save
	Snapshot services.Snapshot   // Save
	From     topology.NodeID     // Fetch
	Need     recovery.Need       // Fetch
	Discard  bool                // Fetch: first delete all that the folder holds
}

// A JobKind names a method of recovery.Folder.
type JobKind uint8

// The kinds of job.
const (
	NoJob JobKind = iota
	Load
	Save
	Fetch
)

// NewCore returns a replica whose first Flush asks for its checkpoint to be loaded.
func NewCore(cfg CoreConfig) *Core {
	c := &Core{cfg: cfg, order: merge.Order{M: cfg.Cluster.Merge.M}, name: partitionName(cfg.Service, cfg.Partition)}
	c.peers = recovery.NewPeers(c.order, cfg.Tuning.Tuning, nil)
	c.SetCluster(cfg.Cluster)
	c.own, c.shared = c.service.Partitions[cfg.Partition].Ring, c.service.SharedRing
	c.barrier = newBarrier(cfg.Partition, len(c.service.Partitions))
	c.cache.limit = cfg.Cache
	c.sessionRules = cfg.Sessions.rules(cfg.Cluster.Merge.Lambda)
	c.search.held, c.search.from = cfg.Found, cfg.Found
	c.load(false)
	return c
}

func partitionName(service string, partition int) string {
	return fmt.Sprintf("%s partition %d", service, partition)
}

// SetCluster follows a change of replicas or acceptors.
func (c *Core) SetCluster(cluster *topology.Cluster) {
	c.cfg.Cluster, c.service = cluster, cluster.Service(c.cfg.Service)
	c.peers.SetReplicas(c.replicas(c.cfg.Partition))
}

func (c *Core) replicas(partition int) []topology.NodeID {
	return c.service.Partitions[partition].Replicas
}

// Phase returns where the replica stands in recovery.
func (c *Core) Phase() recovery.Phase { return c.phase }

// SetTime gives a reading of a monotonic clock, for the calls that follow.
func (c *Core) SetTime(now time.Duration) { c.now = now }

// Tick repeats what may have been lost, and gives up on what has taken too long.
func (c *Core) Tick() {
	if c.stream != nil {
		c.askBarrier()
		c.tickReplay()
		c.stopIfHeldBeforeFork()
	}
	c.tickProblem()
	c.tickReport()
}

// Step takes a Message whose Service and To are this replica's.
func (c *Core) Step(from topology.NodeID, m Message) {
	switch {
	case m.Report != nil:
		c.hearReport(from, *m.Report)
	case m.From < len(c.service.Partitions):
		if c.barrier.hear(m.From, m.reached); m.ask {
			c.signal(m.From, false, from)
		}
	}
}

func (c *Core) askBarrier() {
	for _, q := range c.barrier.missing() {
		c.signal(q, true, c.replicas(q)...)
	}
}

// signal tells replicas of partition q how far this one has reached.
func (c *Core) signal(q int, ask bool, nodes ...topology.NodeID) {
	m := Message{Service: c.cfg.Service, From: c.cfg.Partition, To: q, reached: c.barrier.told[q], ask: ask}
	if applied := (mark{c.order.Through(c.at, c.shared), math.MaxUint64}); m.reached.before(applied) {
		m.reached = applied
	}
	c.send(&m, nodes)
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
	if c.image != nil && key.Session.Expires != 0 {
		for _, table := range [...]*sessions{c.image.own, c.image.shared} {
			if found, results, err = table.lookup(key); found {
				return found, results, err
			}
		}
	}
	return c.cache.lookup(key)
}

// Flush applies what it can, and returns what the inputs so far call for.
func (c *Core) Flush() *Output {
	if c.stream != nil {
		c.run()
	}
	c.fetchIfStarved()
	c.flushSearch()
	c.cutForRoom()
	c.flushSchedule()
	c.flushReport()
	s := &c.spare
	clear(s.Messages)
	clear(s.Outcomes)
	clear(s.Reads)
	c.out, c.spare = Output{Messages: s.Messages[:0], Outcomes: s.Outcomes[:0], Reads: s.Reads[:0]}, c.out
	return s
}

// Close ends the replica, once no Job is in progress. Its reads get no answer.
func (c *Core) Close() error {
	c.leaveStream("it has stopped")
	return c.closeImage()
}

func (c *Core) closeImage() error {
	image := c.image
	if c.image = nil; image == nil {
		return nil
	}
	return image.Close()
}
