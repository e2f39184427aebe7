// Package ownership says which partition of a service owns a key, and has the rules by which
// that changes while the service runs. It has no I/O, goroutine or clock.
//
// Each partition keeps a Table in its replicated state. Only Steps on the shared ring change it,
// and they depend on nothing else, so all partitions have the same Table at the same position.
//
// Keys move one Part at a time. The source is copied while it serves, through the destination's
// ring. It is then frozen, the rest is copied, and the Part switches owners in a new epoch.
//
// A request says by which epoch it was routed, and Admit refuses it whole if that may have been
// wrong. So a state machine never meets a key that it does not own, and a refusal has no effect.
package ownership

import "slices"

// MaxPartitions bounds a service's partitions. Their ids are below it.
const MaxPartitions = 64

// A Table is never changed once built, and neither are the lists in it.
type Table struct {
	// Serial counts the Steps that have been applied, and Epoch the Switches among them.
	Serial, Epoch uint64
	Map           Map
	// Generation is that of the service's list of partitions, as of the last Aim.
	Generation uint64
	Goal       Map
	Members    []Member // by rising id; some may own nothing
	Move       *Move    // nil unless one is under way
}

// A Member is a partition that follows the shared ring.
type Member struct {
	ID int
	// Ring tells it from an earlier partition that had its id.
	Ring uint32
	// Newborn says that an Aim has added it, and that it has yet to own a key. Until then Parent
	// keeps its first checkpoint.
	Newborn bool
	Parent  int
	// Changed is the epoch in which it last gained or lost keys.
	Changed uint64
	// Ancestors are the members that have owned any of its keys, by rising id. Orphaned is the
	// latest Until of those that have been removed.
	Ancestors []Ancestor
	Orphaned  uint64
}

// An Ancestor has owned keys of a Member, in no epoch from Until on.
type Ancestor struct {
	ID    int
	Until uint64
}

// A Move is the Transfer under way.
type Move struct {
	// ID is the Serial of the Table in which it began.
	ID uint64
	Transfer
	// Frozen has the source refuse every request, so that its last changes can be copied.
	Frozen bool
}

// First returns the Table of a new service, whose partitions have these rings, by id.
func First(m Map, rings []uint32) *Table {
	t := &Table{Map: m, Goal: m}
	for id, ring := range rings {
		t.Members = append(t.Members, Member{ID: id, Ring: ring})
	}
	return t
}

// Member returns the member with an id, or nil.
func (t *Table) Member(id int) *Member {
	if i, found := slices.BinarySearchFunc(t.Members, id, func(m Member, id int) int { return m.ID - id }); found {
		return &t.Members[i]
	}
	return nil
}

// Settled reports whether every key is where the last Aim wants it.
func (t *Table) Settled() bool { return t.Map.Equal(t.Goal) }

// A Verdict is what a Table says to a request.
type Verdict uint8

// The verdicts. With any but Admitted the request must have no effect, not even on its session,
// and must get no results of an earlier attempt that named other partitions.
const (
	Admitted Verdict = iota
	// Stale: keys have moved since the request was routed. No later Table will admit it.
	Stale
	// Early: it was routed by a later epoch than this.
	Early
	// Frozen: it names the source of a Move that is about to switch, or to thaw.
	Frozen
)

// Admit rules on a request that names some partitions, and was routed by the Table of an epoch.
//
// A key that has moved since has left a partition that the request names, so it is enough to look
// at those. That holds for a command to all partitions too, since a new one takes its keys from them.
func (t *Table) Admit(epoch uint64, partitions []int) Verdict {
	if epoch > t.Epoch {
		return Early
	}
	verdict := Admitted
	for _, p := range partitions {
		if m := t.Member(p); m == nil || m.Changed > epoch || t.ownsNothing(m) {
			return Stale
		}
		if t.Move != nil && t.Move.Frozen && t.Move.Source == p {
			verdict = Frozen
		}
	}
	return verdict
}

// ownsNothing reports whether a member may have yet to start, or be gone. Nobody may wait for it.
func (t *Table) ownsNothing(m *Member) bool { return m.Newborn || m.Changed > 0 && !t.Map.Owns(m.ID) }

// Earlier returns where another attempt at a request may have run, if that was routed otherwise.
// The request names some partitions by this Table, and its session was opened in an epoch.
//
// Sessions are kept by ring, so the request may be ordered only once each of those partitions has
// got to this Table's epoch without having run it. From there on, Admit refuses the older attempts.
// If there are none to ask, every attempt goes to the same ring. known is false if one that
// would have to be asked has been removed.
func (t *Table) Earlier(opened uint64, partitions []int) (ask []int, known bool) {
	changed := false
	for _, p := range partitions {
		m := t.Member(p)
		if m == nil || m.Orphaned > opened {
			return nil, false
		}
		changed = changed || m.Changed > opened
		for _, a := range m.Ancestors {
			if a.Until > opened {
				ask = append(ask, a.ID)
			}
		}
	}
	if !changed {
		return nil, true
	}
	ask = append(ask, partitions...)
	slices.Sort(ask)
	return slices.Compact(ask), true
}
