package ownership

import "slices"

// A Kind is what a Step does. Its numbers are part of the format.
type Kind uint8

// The kinds of Step. The rules cannot see a partition's state, so whoever orders one answers for
// what its comment requires.
const (
	// Aim sets the members and the goal, and ends the Move under way.
	Aim Kind = iota + 1
	// Begin starts a Move towards the goal.
	Begin
	// Freeze has the source refuse requests.
	Freeze
	// Thaw undoes Freeze, and keeps what has been copied.
	Thaw
	// Switch gives the Part to the destination. The source must have applied the Freeze, and the
	// destination all that the source then held of the Part. Both rings are then past those
	// points, so no Step needs the barrier, and none waits for a partition that is down.
	Switch
	// Abort ends the Move, and has the destination drop its copy.
	Abort
)

// A Step is a message of the shared ring that changes the Table.
type Step struct {
	Kind Kind
	// Serial is that of the Table that it was planned on. It does nothing to any other, so
	// several nodes may drive a change at once, and any may repeat itself.
	Serial uint64

	Transfer Transfer // for Begin

	// For Aim:
	Generation uint64
	Goal       Map
	Rings      []uint32 // of the service's partitions by id, and zero for an id that is not in use
}

// Apply returns the Table after a Step, which is t itself if the Step does nothing.
func (t *Table) Apply(s *Step) *Table {
	if s.Serial != t.Serial {
		return t
	}
	next := *t
	next.Serial++
	moving := t.Move != nil
	frozen := moving && t.Move.Frozen
	switch {
	case s.Kind == Aim && t.mayAim(s):
		next.Generation, next.Goal, next.Members, next.Move = s.Generation, s.Goal, t.membersAfterAim(s.Rings), nil
	case s.Kind == Begin && !moving && t.leadsToGoal(s.Transfer):
		next.Move = &Move{ID: next.Serial, Transfer: s.Transfer}
	case s.Kind == Freeze && moving && !frozen, s.Kind == Thaw && frozen:
		next.Move = &Move{ID: t.Move.ID, Transfer: t.Move.Transfer, Frozen: !frozen}
	case s.Kind == Switch && frozen:
		next.Epoch++
		next.Map, next.Members, next.Move = t.Map.give(t.Move.Part, t.Move.Destination), t.membersAfterSwitch(next.Epoch), nil
	case s.Kind == Abort && moving:
		next.Move = nil
	default:
		return t
	}
	return &next
}

// mayAim refuses the aim of a node with an old topology, and one that would leave keys without a partition.
func (t *Table) mayAim(s *Step) bool {
	if s.Generation <= t.Generation || s.Goal.FirstCount != t.Map.FirstCount {
		return false
	}
	for _, p := range t.Map.Owners() {
		if ringOf(s.Rings, p) != t.Member(p).Ring {
			return false
		}
	}
	return !slices.ContainsFunc(s.Goal.Owners(), func(p int) bool { return ringOf(s.Rings, p) == 0 })
}

func ringOf(rings []uint32, id int) uint32 {
	if id >= len(rings) {
		return 0
	}
	return rings[id]
}

func (t *Table) membersAfterAim(rings []uint32) (members []Member) {
	stays := func(id int) bool { return t.Member(id) != nil && t.Member(id).Ring == ringOf(rings, id) }
	for id, ring := range rings {
		switch {
		case ring == 0:
		case !stays(id):
			members = append(members, Member{ID: id, Ring: ring, Newborn: true, Parent: t.Map.Home()})
		default:
			m := *t.Member(id)
			m.Ancestors = nil
			for _, a := range t.Member(id).Ancestors {
				if stays(a.ID) {
					m.Ancestors = append(m.Ancestors, a)
				} else {
					m.Orphaned = max(m.Orphaned, a.Until)
				}
			}
			members = append(members, m)
		}
	}
	return members
}

func (t *Table) leadsToGoal(tr Transfer) bool {
	return slices.ContainsFunc(t.Map.Transfers(t.Goal), func(due Transfer) bool {
		return due.Source == tr.Source && due.Destination == tr.Destination && due.covers(tr.Part) && t.Map.endsAreSound(tr.Part)
	})
}

func (t *Table) membersAfterSwitch(epoch uint64) []Member {
	after := Table{Members: slices.Clone(t.Members)}
	source, destination := after.Member(t.Move.Source), after.Member(t.Move.Destination)
	source.Changed, destination.Changed = epoch, epoch
	destination.Newborn, destination.Parent = false, 0
	destination.Orphaned = max(destination.Orphaned, source.Orphaned)

	var until [MaxPartitions]uint64
	for _, a := range slices.Concat(source.Ancestors, destination.Ancestors) {
		until[a.ID] = max(until[a.ID], a.Until)
	}
	until[source.ID], until[destination.ID] = epoch, 0
	destination.Ancestors = nil
	for id, epoch := range until {
		if epoch > 0 {
			destination.Ancestors = append(destination.Ancestors, Ancestor{id, epoch})
		}
	}
	return after.Members
}
