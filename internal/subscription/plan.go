// Package subscription lets a named subscriber add and drop rings at ordered
// points, so that all who read under its name deliver one sequence. It has no
// I/O, goroutine or clock of its own.
//
// One ring, the home, orders every change and keeps the outcome in its replicated
// state, whether or not the subscriber delivers it. A change's point is the
// position of its own batch. The points cut the total order into legs, each with
// a fixed set of rings. A reader delivers a batch only once its node has learned
// the home up to that batch's position, so it cannot pass a point unawares.
package subscription

import (
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// Home returns the ring that keeps a cluster's subscriptions: its lowest plain
// one. It is zero if there is none.
func Home(c *topology.Cluster) topology.RingID {
	for _, r := range c.Rings {
		if r.Service == "" {
			return r.ID
		}
	}
	return 0
}

// A Leg is the stretch of the total order after one point, through the next.
// Points are given as slots of the home.
type Leg struct {
	Start, End merge.Slot   // End is zero in the last leg
	History    paxos.Ballot // the home's, at Start
	Sources    []Source     // by ring
}

// A Source is a ring that a leg delivers.
type Source struct {
	Ring    topology.RingID
	History paxos.Ballot // the ring's, when it was added
}

// Rings returns the rings that l delivers, by id.
func (l Leg) Rings() []topology.RingID {
	var ids []topology.RingID
	for _, s := range l.Sources {
		ids = append(ids, s.Ring)
	}
	return ids
}

// Has reports whether l delivers a ring.
func (l Leg) Has(id topology.RingID) bool {
	return slices.ContainsFunc(l.Sources, func(s Source) bool { return s.Ring == id })
}

const planVersion = 1

// encode returns a plan. The last leg's start is zero in it, because only the
// ring can say which slot the change gets.
//
//	version | count | count × (start | history | count | count × (ring | history))
func encode(legs []Leg) []byte {
	b := wire.AppendUint(wire.AppendUint(nil, planVersion), len(legs))
	for _, l := range legs {
		b = wire.AppendUint(wire.AppendUint(wire.AppendUint(b, l.Start), l.History), len(l.Sources))
		for _, s := range l.Sources {
			b = wire.AppendUint(wire.AppendUint(b, s.Ring), s.History)
		}
	}
	return b
}

// decode returns the legs of a plan that was ordered at a slot.
func decode(plan []byte, slot merge.Slot) ([]Leg, error) {
	r := wire.NewReader(plan)
	if v := r.Uint(); v != planVersion {
		return nil, fmt.Errorf("its plan has format %d, and this build reads format %d", v, planVersion)
	}
	legs := wire.List(r, func(r *wire.Reader) Leg {
		return Leg{Start: merge.Slot(r.Uint()), History: paxos.Ballot(r.Uint()), Sources: wire.List(r, func(r *wire.Reader) Source {
			return Source{topology.RingID(r.Uint32()), paxos.Ballot(r.Uint())}
		})}
	})
	if len(legs) == 0 {
		r.Fail("a plan has no legs")
	}
	if err := r.Close(); err != nil {
		return nil, err
	}
	legs[len(legs)-1].Start = slot
	for i := range legs[1:] {
		legs[i].End = legs[i+1].Start
	}
	return legs, nil
}
