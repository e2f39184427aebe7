package replica

import (
	"cmp"
	"errors"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// Submit implements API.
func (h *Host) Submit(r Request, until Stage) (Pending, error) { return h.submit(r, until, nil) }

// submit queues a request, now or after a detour. Unless it returns an error, it has notify
// called, if that is set.
func (h *Host) submit(r Request, until Stage, notify func(Results, error)) (p Pending, _ error) {
	service, err := h.serviceNamed(r.Service)
	if err != nil {
		return nil, err
	}
	opened, foreign := OpenedIn(r.Session, h.cfg.ClusterID)
	if err := cmp.Or(h.checkRequest(service, &r), foreign); err != nil {
		return nil, err
	}
	later, err := h.needsDetour(service, &r, opened)
	if later {
		p, err = h.startDetour(service, (&Envelope{Request: r}).Encode(), until, notify)
	} else if err == nil {
		p, err = h.queue(service, &r, until, notify)
	}
	if err != nil {
		return nil, err
	}
	return p, nil
}

// checkRequest refuses a request that is wrong. One may name a partition that has come or gone.
func (h *Host) checkRequest(s *topology.Service, r *Request) error {
	cluster := h.cfg.Rings.Cluster()
	if r.Epoch != 0 || r.Rerouted {
		if err := cluster.Level.Require(topology.Level2, "a later table of owners"); err != nil {
			return err
		}
	}
	if err := h.checkNamed(s, r.Epoch, r.Partitions...); errors.Is(err, fault.ErrInvalid) {
		return err
	}
	return r.Check(s, cluster.Limits)
}

// queue hands a request to its ring. Unless it returns an error, it has notify called, if that is set.
func (h *Host) queue(service *topology.Service, r *Request, until Stage, notify func(Results, error)) (*pending, error) {
	err := h.checkNamed(service, r.Epoch, r.Partitions...)
	if err == nil {
		err = cmp.Or(h.checkUp(service, r.Partitions), h.checkSeparable(r, h.cfg.Rings.Room(r.Ring(service))))
	}
	if err != nil {
		return nil, err
	}
	p := &pending{host: h, service: service, reading: r.ReadOnly, bytes: waiterBytes + executor.CommandBytes(r.Commands), notify: notify, left: 1}
	if notify == nil {
		p.done = make(chan struct{})
	}
	if until == Executed {
		p.ticket = Ticket{Origin: h.origin, Serial: h.serial.Add(1)}
		p.parts, p.results = make([]part, len(r.Partitions)), make([]Results, len(r.Partitions))
		p.left += len(p.parts)
		for i, partition := range r.Partitions {
			p.parts[i].partition = partition
		}
	}
	e := Envelope{Request: *r, Ticket: p.ticket}
	e.Keep, err = p.enlist(r.Partitions)
	if e.Keep && notify != nil {
		err = h.noReplica(r.Service, r.Partitions[0])
	}
	if err == nil {
		message := e.Encode()
		p.keep(message, &e)
		err = h.propose(r.Ring(service), message, p.decided)
	}
	if err != nil {
		p.withdraw()
		if notify == nil {
			return nil, err
		}
		p.finish(err) // a replica that has stopped meanwhile may have notified already
	}
	return p, nil
}

// propose orders a message on a ring, through another node if this one may not.
func (h *Host) propose(id topology.RingID, message []byte, done func(paxos.Verdict, error)) error {
	if h.ctx.Err() != nil {
		return h.stopping()
	}
	if r, err := h.cfg.Rings.Ring(id); err == nil && r.Spec().IsProposer(h.cfg.Self) {
		return h.order(r, message, done)
	}
	return h.forward(id, proposal{message, done})
}

// StrictRefusal returns an error if this node has a replica of a partition, and knows that
// strict order would hold a write to it up.
func (h *Host) StrictRefusal(service string, partition int) error {
	s, err := h.serviceNamed(service)
	if err != nil || !s.Has(partition) {
		return err
	}
	return h.cfg.Rings.StrictRefusal(s.Partitions[partition].Ring)
}

// Full reports whether this node refuses writes to a ring because a disk is full.
func (h *Host) Full(id topology.RingID) bool { return h.cfg.Rings.Room(id).Full() }
