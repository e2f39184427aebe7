package recovery

import (
	"cmp"
	"fmt"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// Histories says which history of each of its rings a partition follows. Both are
// zero unless a memory or async ring has lost its majority.
type Histories struct{ Own, Shared paxos.Ballot }

// Join returns the later history of each ring.
func (h Histories) Join(o Histories) Histories {
	return Histories{max(h.Own, o.Own), max(h.Shared, o.Shared)}
}

// Of returns the history of one of a service's rings.
func (h Histories) Of(s *topology.Service, ring topology.RingID) paxos.Ballot {
	if ring == s.MergedRing() {
		return h.Shared
	}
	return h.Own
}

// A Checkpoint names a saved state. The paper's tuple is Order.Through of its
// Position for each ring, so one partition's checkpoints are totally ordered.
type Checkpoint struct {
	Position  merge.Position
	Histories Histories
	Hash      uint64 // of the state and of the list of its files
	Bytes     uint64 // of the state, without its files; never zero
	FileBytes uint64
}

// Exists reports whether c is a checkpoint, rather than the lack of one.
func (c Checkpoint) Exists() bool { return c.Bytes > 0 }

// Size returns the bytes of the state and its files.
func (c Checkpoint) Size() int64 { return int64(c.Bytes + c.FileBytes) }

// HashText returns the hash as it is shown, which is empty if there is no checkpoint.
func (c Checkpoint) HashText() string {
	if !c.Exists() {
		return ""
	}
	return fmt.Sprintf("%016x", c.Hash)
}

// compare orders checkpoints by how up to date they are.
func compare(order merge.Order, a, b Checkpoint) int {
	return cmp.Or(
		cmp.Compare(min(a.Bytes, 1), min(b.Bytes, 1)),
		cmp.Compare(a.Histories.Own, b.Histories.Own),
		cmp.Compare(a.Histories.Shared, b.Histories.Shared),
		order.Compare(a.Position, b.Position),
	)
}

// A Need is the least that a checkpoint must cover to be of use to a replica.
type Need struct {
	Position  merge.Position
	Histories Histories
}

// MetBy reports whether c is at or beyond the need's position, or in a later history.
func (n Need) MetBy(order merge.Order, c Checkpoint) bool {
	if c.Histories != n.Histories {
		return c.Histories.Join(n.Histories) == c.Histories
	}
	return c.Exists() && order.Compare(c.Position, n.Position) >= 0
}

// append encodes c as
//
//	slot | ring | own history | shared history | hash | bytes | file bytes
func (c Checkpoint) append(b []byte) []byte {
	b = c.Histories.append(appendPosition(b, c.Position))
	return wire.AppendUint(wire.AppendUint(wire.AppendUint(b, c.Hash), c.Bytes), c.FileBytes)
}

func readCheckpoint(r *wire.Reader) Checkpoint {
	return Checkpoint{readPosition(r), readHistories(r), r.Uint(), r.Uint(), r.Uint()}
}

func (h Histories) append(b []byte) []byte {
	return wire.AppendUint(wire.AppendUint(b, h.Own), h.Shared)
}

func readHistories(r *wire.Reader) Histories {
	return Histories{paxos.Ballot(r.Uint()), paxos.Ballot(r.Uint())}
}

func appendPosition(b []byte, p merge.Position) []byte {
	return wire.AppendUint(wire.AppendUint(b, p.Slot), p.Ring)
}

func readPosition(r *wire.Reader) merge.Position {
	return merge.Position{Slot: merge.Slot(r.Uint()), Ring: topology.RingID(r.Uint32())}
}
