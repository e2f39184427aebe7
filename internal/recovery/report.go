package recovery

import (
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// Tuning holds recovery's timers and bounds. None affects safety.
type Tuning struct {
	Report   time.Duration // between a replica's reports
	Retry    time.Duration // after a failure; it doubles with each
	Fresh    time.Duration // for which a report counts towards a quorum
	Patience time.Duration // for a recovery quorum, when some peer's checkpoint would do
	Hold     time.Duration // for which a silent replica still holds trimming back
	// HoldBytes is the log that an acceptor keeps for one replica's sake, beyond four
	// times its state, on disk. In memory it keeps a quarter of this in all.
	HoldBytes uint64
}

// DefaultTuning returns the values that nodes use.
func DefaultTuning() Tuning {
	return Tuning{Report: time.Second, Retry: 250 * time.Millisecond, Fresh: 3 * time.Second, Patience: 2 * time.Second, Hold: 10 * time.Second, HoldBytes: 1 << 30}
}

// A Phase is what a Report says of a replica's state.
type Phase uint8

// The phases.
const (
	Loading  Phase = iota // its own checkpoint
	Choosing              // a peer's
	Fetching
	Replaying
	Serving
	Stopped
	phases
)

// MaxHashes bounds Report.Earlier.
const MaxHashes = 4

// A Report is what a replica tells its peers and its rings' acceptors, every second
// and when it changes. Each replaces the last, so a replica that comes back empty
// takes back the checkpoint that it once had.
type Report struct {
	Phase      Phase
	Applied    merge.Position
	Checkpoint Checkpoint   // durable, and sound as far as it knows
	Earlier    []Checkpoint // its last few before that, for comparing hashes
	From       Checkpoint   // it would go on from here, and asks for the log that follows
	Vote       Vote
	// Generation is that of the list of partitions that its checkpoint goes by, or a later one. An
	// acceptor that has an older list does not know all who need the log.
	Generation uint64
	// Holder says whose report it is, since a partition's id may be used again while a replica
	// of its last holder still runs. See HolderOf.
	Holder topology.RingID
}

// HolderOf returns the own ring of one of a service's partitions, or zero if the service began with it.
func HolderOf(s *topology.Service, partition int) topology.RingID {
	if s.BeganWith(partition) {
		return 0
	}
	return s.Partitions[partition].Ring
}

// A Vote says whose state a partition should carry into a ring's new history.
type Vote struct {
	Into     Histories       // zero unless the replica has stopped at a fork
	Node     topology.NodeID // zero until it has heard the same Into from all
	Position merge.Position  // of that node's checkpoint
}

// Append encodes r as
//
//	phase | applied | checkpoint | n | n × checkpoint | from | into | node | position | [generation | [holder]]
//
// The generation is left out while it is zero, as it is below feature level 2. So nothing may follow a report.
func (r *Report) Append(b []byte) []byte {
	b = wire.AppendUint(r.Checkpoint.append(appendPosition(wire.AppendUint(b, r.Phase), r.Applied)), len(r.Earlier))
	for _, c := range r.Earlier {
		b = c.append(b)
	}
	b = appendPosition(wire.AppendUint(r.Vote.Into.append(r.From.append(b)), r.Vote.Node), r.Vote.Position)
	if r.Generation > 0 || r.Holder != 0 {
		b = wire.AppendUint(b, r.Generation)
	}
	if r.Holder != 0 {
		b = wire.AppendUint(b, r.Holder)
	}
	return b
}

// ReadReport decodes what Report.Append wrote.
func ReadReport(r *wire.Reader) Report {
	report := Report{
		Phase(r.Uint8()), readPosition(r), readCheckpoint(r), wire.List(r, readCheckpoint), readCheckpoint(r),
		Vote{readHistories(r), topology.NodeID(r.Uint32()), readPosition(r)}, 0, 0,
	}
	if r.Len() > 0 {
		report.Generation = r.Uint()
	}
	if r.Len() > 0 {
		report.Holder = topology.RingID(r.Uint32())
	}
	if report.Phase >= phases || len(report.Earlier) > MaxHashes {
		r.Fail("a report of phase %d with %d hashes", report.Phase, len(report.Earlier))
	}
	return report
}
