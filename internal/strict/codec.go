package strict

import (
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A Note passes between two nodes, from feature level 2 on. Any may be lost, repeated or overtaken.
type Note struct {
	Questions []Question
	Promises  []Promise
}

// A Question asks for a ring's promise.
type Question struct {
	Ring topology.RingID
	paxos.Ask
	Afresh bool // the asker may have missed what it was told before
}

// A Promise says that whatever a ring orders from now on lands above Slot.
type Promise struct {
	Ring  topology.RingID
	Slot  merge.Slot
	Leads bool // the sender coordinates the ring
}

// Encode returns
//
//	count | count × (ring | slot | jump | afresh) | count × (ring | slot | leads)
func (n *Note) Encode() []byte {
	b := wire.AppendUint(make([]byte, 0, 2+20*len(n.Questions)+12*len(n.Promises)), len(n.Questions))
	for _, q := range n.Questions {
		b = wire.AppendBool(wire.AppendUints(wire.AppendUint(b, q.Ring), q.Slot, q.Jump), q.Afresh)
	}
	b = wire.AppendUint(b, len(n.Promises))
	for _, p := range n.Promises {
		b = wire.AppendBool(wire.AppendUint(wire.AppendUint(b, p.Ring), p.Slot), p.Leads)
	}
	return b
}

// Decode is the inverse of Encode.
func Decode(b []byte) (n Note, _ error) {
	r := wire.NewReader(b)
	n.Questions = wire.List(r, func(r *wire.Reader) Question {
		return Question{topology.RingID(r.Uint32()), paxos.Ask{Slot: merge.Slot(r.Uint()), Jump: merge.Slot(r.Uint())}, r.Bool()}
	})
	n.Promises = wire.List(r, func(r *wire.Reader) Promise {
		return Promise{topology.RingID(r.Uint32()), merge.Slot(r.Uint()), r.Bool()}
	})
	return n, r.Close()
}
