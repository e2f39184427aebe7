package replica

import (
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/ring"
)

// An Effect is what a command may do to a replica's disk. The zero Effect is that of one
// that only reads or deletes, which a full disk accepts.
type Effect struct {
	Growth int // bytes that it may add to the state
	// Rewrites says that it may copy files, up to rewriteBytes, before it frees them.
	Rewrites bool
}

// effects sums up a request's commands.
type effects struct {
	growth    int
	growing   int   // commands that have any Growth
	rewriting int64 // commands that Rewrite
}

func (h *Host) effects(service string, r *Request) (sum effects) {
	if r.ReadOnly {
		return sum
	}
	for _, command := range r.Commands {
		e := Effect{Growth: 1 + len(command)}
		if h.cfg.Effect != nil {
			e = h.cfg.Effect(service, command)
		}
		if e.Growth > 0 {
			sum.growth += e.Growth
			sum.growing++
		}
		if e.Rewrites {
			sum.rewriting++
		}
	}
	return sum
}

// rewritesAllowed returns how many commands that rewrite files may be ordered together. A
// replica can write a checkpoint, which frees what was copied, only between two batches. Its
// claim keeps room for one copy.
func rewritesAllowed(room ring.Room) int64 { return 1 + room.Bytes/rewriteBytes }

// checkSeparable refuses a request that a low disk would accept, at least in part, if its
// commands came one by one. Clients split a batch that is refused with this kind of error.
func (h *Host) checkSeparable(r *Request, room ring.Room) error {
	if !room.Low() {
		return nil
	}
	switch e := h.effects(r.Service, r); {
	case room.Full() && e.growing > 0 && e.growing < len(r.Commands):
		return fault.New(fault.ErrFull, "%v; send deletes and trims apart from other writes", room)
	case e.rewriting > rewritesAllowed(room):
		return fault.New(fault.ErrFull, "the disk of node %d has too little room for %d trims at once; send them one by one", room.Node, e.rewriting)
	}
	return nil
}

// order submits an encoded request to a ring of this node, if the disks have room for it.
func (h *Host) order(r *ring.Ring, message []byte, done func(paxos.Verdict, error)) error {
	var envelope Envelope
	malformed := envelope.Decode(message) != nil
	run := paxos.Run{Messages: [][]byte{message}, Commands: len(envelope.Commands), Answered: envelope.Ticket != Ticket{}}
	room := h.cfg.Rings.Room(r.ID())
	if !room.Low() || malformed {
		return r.Submit(run, done)
	}
	e := h.effects(r.Spec().Service, &envelope.Request)
	if envelope.Import != nil {
		e.growth = len(envelope.Import.Data)
	}
	if e.growth > 0 {
		e.growth += len(message) // for the ring's log, which may share the disk
	}
	if e.rewriting == 0 {
		return r.SubmitGrowing(run, e.growth, done)
	}
	if n := h.rewriting.Add(e.rewriting); n > max(e.rewriting, rewritesAllowed(room)) {
		h.rewriting.Add(-e.rewriting)
		return fault.New(fault.ErrOverloaded, "ring %d: the disk of node %d has too little room for more trims at once", r.ID(), room.Node)
	}
	err := r.SubmitGrowing(run, e.growth, func(v paxos.Verdict, err error) {
		h.rewriting.Add(-e.rewriting)
		done(v, err)
	})
	if err != nil {
		h.rewriting.Add(-e.rewriting)
	}
	return err
}
