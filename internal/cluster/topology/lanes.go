package topology

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// Lanes is how many rings a service can have at once. Each has a lane, which is its part in the
// revisions of its commands. A ring keeps its lane, and lanes rise with ring ids, as the merge does.
const Lanes = MaxPartitions + 1

// A Lane pairs a ring with its lane's number, which is from 0 to Lanes−1.
type Lane struct {
	Ring   RingID
	Number int
}

// What lies beyond the lowest and the highest ring.
var (
	laneBelowAll = Lane{0, -1}
	laneAboveAll = Lane{math.MaxInt32 + 1, Lanes}
)

// Rings returns the service's rings, by rising id.
func (s *Service) Rings() []RingID {
	rings := []RingID{s.MergedRing()}
	for i := range s.Partitions {
		rings = append(rings, s.Partitions[i].Ring)
	}
	slices.Sort(rings)
	return slices.DeleteFunc(rings, func(id RingID) bool { return id == 0 })
}

// Lanes returns the lanes of the service's rings, rising.
func (s *Service) Lanes() []Lane {
	if s.StoredLanes != nil {
		return s.StoredLanes
	}
	return firstLanes(s.Rings())
}

// firstLanes places the rings that a service begins with. Stored revisions rest on it, so it
// must never change. A quarter of the spare lanes are dealt in turn to the gaps below each ring,
// as far as those have free ids. The rest lie above, since new rings mostly get higher ids.
func firstLanes(rings []RingID) []Lane {
	gaps, spare := make([]int, len(rings)), (Lanes-len(rings))/4
	for turn := range spare {
		var below RingID
		for i, id := range rings {
			if free := int(id - below - 1); free > turn && spare > 0 {
				gaps[i]++
				spare--
			}
			below = id
		}
	}
	lanes, number := make([]Lane, len(rings)), -1
	for i, id := range rings {
		number += gaps[i] + 1
		lanes[i] = Lane{id, number}
	}
	return lanes
}

// KeepLanes sets the lanes of s, which is the service that follows was. Rings that were in was keep
// theirs, and each new one takes a free lane between its neighbours'. If there is none, s is left
// as it is, and the error says which ids would do.
func (s *Service) KeepLanes(was *Service) error {
	rings := s.Rings()
	if slices.Equal(rings, was.Rings()) {
		s.StoredLanes = was.StoredLanes
		return nil
	}
	kept := slices.DeleteFunc(slices.Clone(was.Lanes()), func(l Lane) bool { return !slices.Contains(rings, l.Ring) })
	var lanes []Lane
	below := laneBelowAll
	for _, above := range append(kept, laneAboveAll) {
		added := slices.DeleteFunc(slices.Clone(rings), func(id RingID) bool { return id <= below.Ring || id >= above.Ring })
		if free := above.Number - below.Number - 1; len(added) > free {
			return fmt.Errorf("service %s cannot take rings %s: revisions number its rings in the order of their ids, "+
				"and have room for %d there; %s", s.Name, formatIDs(added), free, describeRoom(kept))
		}
		for i, id := range added {
			below = laneBetween(below, above, id, len(added)-1-i)
			lanes = append(lanes, below)
		}
		lanes, below = append(lanes, above), above
	}
	s.StoredLanes = lanes[:len(lanes)-1]
	return nil
}

// laneBetween leaves lanes for the rings that are still to follow. It divides the others as the
// ring divides the free ids, except that the highest ring wastes none.
func laneBetween(below, above Lane, id RingID, toFollow int) Lane {
	step := 0
	if above != laneAboveAll {
		step = int(int64(id-below.Ring) * int64(above.Number-below.Number) / int64(above.Ring-below.Ring))
	}
	return Lane{id, min(below.Number+max(step, 1), above.Number-1-toFollow)}
}

// describeRoom says how many more rings fit among lanes, and with which ids.
func describeRoom(lanes []Lane) string {
	var room []string
	below := laneBelowAll
	for _, above := range append(slices.Clip(lanes), laneAboveAll) {
		switch n := min(above.Number-below.Number, int(above.Ring-below.Ring)) - 1; {
		case n == 0:
		case above == laneAboveAll:
			room = append(room, fmt.Sprintf("%d with ids above %d", n, below.Ring))
		default:
			room = append(room, fmt.Sprintf("%d with ids from %d to %d", n, below.Ring+1, above.Ring-1))
		}
		below = above
	}
	if room == nil {
		return "no id would do until a partition is removed"
	}
	return "there is room for " + strings.Join(room, ", and ")
}

// formatLanes writes the lanes' numbers alone, since the service's rings say whose they are.
func formatLanes(lanes []Lane) string {
	if lanes == nil {
		return ""
	}
	return formatList(lanes, func(l Lane) string { return fmt.Sprint(l.Number) })
}

// readLanes reads what formatLanes wrote of a service's rings.
func readLanes(v value, rings []RingID) (lanes []Lane) {
	items := v.list("a lane")
	if v.given && len(items) != len(rings) {
		v.report("there are %d lanes for %d rings", len(items), len(rings))
		return nil
	}
	for i, item := range items {
		lane := Lane{rings[i], int(item.quantity(quantity{unit: number, max: Lanes - 1}))}
		if i > 0 && lane.Number <= lanes[i-1].Number {
			item.report("lanes must rise")
		}
		lanes = append(lanes, lane)
	}
	return lanes
}
