package paxos

import (
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// Config sets up a Core.
type Config struct {
	Self     topology.NodeID
	Ring     topology.Ring
	Revision uint64 // of the topology that Ring is from
	Level    topology.Level
	Merge    topology.Merge
	Grid     merge.Grid
	Seed     uint64 // must differ each time a Core is made for this member
	Tuning
}

// Tuning holds timers and bounds. None of the timers affects safety.
type Tuning struct {
	Heartbeat time.Duration // between heartbeats
	Suspect   time.Duration // of silence before a member counts as down
	Stagger   time.Duration // between the campaigns of successive acceptors
	Resend    time.Duration // without progress before a request is repeated
	GiveUp    time.Duration // without a coordinator before requests fail; a third of it without any peer
	Stall     time.Duration // for one write before the disk counts as stalled
	Settle    time.Duration // before a slow member is tried again, or a preferred one is handed the ring
	Rest      time.Duration // with nothing to do before a member rests
	Horizon   time.Duration // how far beyond its slot each entry sets the horizon
	Ahead     time.Duration // how far beyond its clock an idle ring skips

	// SenderMemory is the least time for which a sender's last number is kept.
	SenderMemory time.Duration

	// The bounds, in bytes. One item may exceed a bound if it is alone.
	Queue         int // a proposer's runs, from Propose until they are decided
	Window        int // undecided entries of a coordinator, and batches in flight of a proposer
	Unstored      int // entries on their way to disk
	Cache         int // decided entries kept in memory
	Page          int // entries in one Fetched
	SenderTable   int
	SnapshotEvery int // entries between snapshots
}

// noProgress is how long a ring that has a coordinator may leave something undone. It
// lets a stalled disk be noticed, and then a failover take place.
func (t *Tuning) noProgress() time.Duration { return t.Stall + t.GiveUp }

// listened returns how much of the time between two readings of the clock counts for timers.
// Others are not to blame for a silence during which this process was paused.
func (t *Tuning) listened(gap time.Duration) time.Duration { return min(gap, t.Suspect/4) }

// DefaultTuning returns the values that nodes use.
func DefaultTuning() Tuning {
	return Tuning{
		Heartbeat: 100 * time.Millisecond,
		Suspect:   700 * time.Millisecond,
		Stagger:   50 * time.Millisecond,
		Resend:    time.Second,
		GiveUp:    1500 * time.Millisecond,
		Stall:     3 * time.Second,
		Settle:    10 * time.Second,
		Rest:      1500 * time.Millisecond,
		Horizon:   5 * time.Second,
		Ahead:     20 * time.Millisecond,

		SenderMemory: time.Minute,

		Queue:         48 << 20,
		Window:        8 << 20,
		Unstored:      32 << 20,
		Cache:         8 << 20,
		Page:          4 << 20,
		SenderTable:   16 << 20,
		SnapshotEvery: 8 << 20,
	}
}
