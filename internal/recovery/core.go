// Package recovery is the paper's recovery protocol: checkpoint files, the trim and
// recovery quorums, and state transfer. It knows nothing of commands. docs/recovery.md
// describes it, and states.go has a replica's states and all their moves.
//
// Core and Trimmer decide, and have no I/O, goroutine or clock. A Folder does the I/O, on
// its callers' goroutines.
//
// Invariants:
//   - A replica reports only a checkpoint that is durable and that it has no cause to
//     suspect, because acceptors trim by it.
//   - A checkpoint that may be sound is never replaced by an older one of its history.
//   - No replica enters a new history by itself: its state has won a vote of all, or comes
//     from one that has.
//   - A replica of a partition that its service did not begin with never starts empty.
//   - One Job at a time works on the folder, and no image is open during a Load or a Fetch.
package recovery

import (
	"errors"
	"log/slog"
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/services"
)

// Config sets up a Core. The functions are all that it can do to its replica.
type Config struct {
	Self   topology.NodeID
	Name   string // of the partition
	Order  merge.Order
	Found  Checkpoint // what the folder seems to hold
	Logger *slog.Logger
	Tuning

	// Seeders is nil if the service began with the partition. Otherwise it lists the nodes that may
	// have its seed, the likeliest first.
	Seeders func() []topology.NodeID

	Applied func() merge.Position  // the position of the image
	Resume  func(Checkpoint) error // apply the log after a checkpoint, which the image equals
	Suspend func(why string)       // stop applying
	Unload  func() error           // close the image
}

// A Core is one replica's recovery. Its owner gives it inputs, and then calls Search, Offer
// if it WantsCut, and Flush.
type Core struct {
	cfg             Config
	now             time.Duration
	state, previous state
	hasImage        bool
	histories       Histories // that the image follows
	job             Job       // in progress
	jobIsNew        bool      // Flush has yet to return it

	peers    *Peers
	own      ownCheckpoint
	search   search
	writer   writer
	reporter reporter
}

// A Job is work on the replica's Folder. It ends with a call of Core.Finished.
type Job struct {
	Kind     JobKind
	Verify   bool              // Load
	At       Checkpoint        // Save
	Snapshot services.Snapshot // Save
	LogBytes uint64            // Save: as given to Offer
	From     topology.NodeID   // Fetch, Seed
	Need     Need              // Fetch
	Discard  bool              // Fetch: first delete all that the folder holds
}

// A JobKind names a method of Folder. Seed is a Save of the partition's seed, which it first
// gets from another partition's replica.
type JobKind uint8

// The kinds of job.
const (
	NoJob JobKind = iota
	Load
	Save
	Fetch
	Seed
)

// NewCore returns a Core whose first Flush asks for the checkpoint to be loaded.
func NewCore(cfg Config) *Core {
	c := &Core{cfg: cfg, state: loading, peers: NewPeers(cfg.Order, cfg.Tuning, nil), own: ownCheckpoint{Checkpoint: cfg.Found}}
	c.search.base = cfg.Found
	c.start(Job{Kind: Load})
	return c
}

// SetTime gives a reading of a monotonic clock, for the calls that follow.
func (c *Core) SetTime(now time.Duration) { c.now = now }

// Peers returns what the partition's replicas have last reported.
func (c *Core) Peers() *Peers { return c.peers }

// Phase returns where the replica stands.
func (c *Core) Phase() Phase { return phaseOf[c.state] }

// Histories returns those that the image follows.
func (c *Core) Histories() Histories { return c.histories }

// Job returns the one in progress, without its Snapshot.
func (c *Core) Job() Job { return c.job }

func (c *Core) start(job Job) { c.job, c.jobIsNew = job, true }

// Flush returns a Job to start and a Report to send, if there are any.
func (c *Core) Flush() (job Job, _ *Report) {
	c.startSave()
	if c.jobIsNew {
		job = c.job
		c.job.Snapshot, c.jobIsNew = nil, false
	}
	return job, c.reportIfDue()
}

// Finished ends the Job in progress. A Load gives its checkpoint, if the folder had one,
// and so does a Save.
func (c *Core) Finished(checkpoint Checkpoint, err error) {
	kind := c.job.Kind
	c.job = Job{}
	switch {
	case kind == Save:
		c.endSave(checkpoint, err)
	case kind == Fetch:
		c.endFetch(err)
	case kind == Seed:
		c.endSeed(err)
	case IsLoss(err):
		c.own.Checkpoint, c.search.base = Checkpoint{}, Checkpoint{}
		c.fail(damageFound, err)
	case err != nil:
		c.Fail(err)
	case c.cfg.Seeders != nil && !checkpoint.Exists():
		c.awaitSeed()
	default:
		c.hasImage, c.writer.err = true, nil
		c.setDurable(checkpoint)
		c.resume(loaded)
	}
}

// resume goes on from the durable checkpoint, which the image equals.
func (c *Core) resume(e event) {
	from := c.own.Checkpoint
	if c.histories != from.Histories && c.search.atFork() {
		c.alarm(c.cfg.Name+" has gone on after one of its rings lost its majority; commands may have been lost", "slot", from.Position.Slot)
	}
	c.move(e)
	c.histories, c.writer.under = from.Histories, from.Histories
	c.search.vote, c.search.failed, c.search.awaiter = Vote{}, nil, 0
	if err := c.cfg.Resume(from); err != nil {
		c.Fail(err)
	}
}

// CaughtUp ends the replay.
func (c *Core) CaughtUp() {
	c.move(caughtUp)
	c.cfg.Logger.Info("the replica serves", "slot", c.cfg.Applied().Slot)
}

// LogGone says that a running replica needs a checkpoint at or beyond a position.
func (c *Core) LogGone(through merge.Position, why string) {
	c.suspend(logGone, Need{through, c.histories}, why)
}

// Forked says that one of a running replica's rings has left its history.
func (c *Core) Forked(into Histories, why string) {
	c.suspend(forked, Need{Histories: into}, why)
	c.search.vote.Into = into
}

// Fail gives up the image after an error from the machine or its folder. Until a
// checkpoint has been verified or fetched, the replica claims to hold none.
func (c *Core) Fail(err error) { c.fail(failed, err) }

// Strand gives up the image of a running replica that cannot finish its batch. It goes on
// as after Fail, and takes no peer's checkpoint from before a position.
func (c *Core) Strand(through merge.Position, why string) {
	c.cfg.Logger.Warn("the replica gives up its state", "why", why)
	if c.cfg.Order.Compare(through, c.own.Position) < 0 {
		through = c.own.Position
	}
	c.suspend(stranded, Need{through, c.histories}, why)
	c.own.trust = unverified
	c.backOff()
}

func (c *Core) fail(e event, err error) {
	c.cfg.Logger.Error("the replica is broken", "err", err)
	if errors.Is(err, wire.ErrNewerFormat) {
		e = tooNew
	}
	c.suspend(e, Need{c.own.Position, c.histories.Join(c.own.Histories)}, err.Error())
	c.own.trust = unverified
	c.backOff()
}

func (c *Core) suspend(e event, need Need, why string) {
	c.move(e)
	c.DropCut()
	c.cfg.Suspend(c.cfg.Name + " is recovering: " + why)
	c.search.need, c.search.since, c.search.why = need, c.now, why
}

func (c *Core) unload() {
	if c.hasImage {
		c.hasImage = false
		if err := c.cfg.Unload(); err != nil {
			c.cfg.Logger.Warn("the state machine did not close cleanly", "err", err)
		}
	}
}
