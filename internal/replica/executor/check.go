package executor

import (
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// Ring returns the ring that orders the request, or zero if none could.
func (r *Request) Ring(s *topology.Service) topology.RingID {
	switch {
	case len(r.Partitions) > 1:
		return s.SharedRing
	case len(r.Partitions) == 0 || !s.Has(r.Partitions[0]):
		return 0
	}
	return s.Partitions[r.Partitions[0]].Ring
}

// CheckRouting is checkForm, and checks that the topology has the partitions.
func (r *Request) CheckRouting(s *topology.Service) error {
	for _, p := range r.Partitions {
		switch {
		case s.Has(p):
		case s.Generation == 0:
			return invalid("%s has no partition %d; it has %d, from 0", s.Name, p, len(s.Partitions))
		default:
			return invalid("%s has no partition %d; it has %v", s.Name, p, s.IDs())
		}
	}
	return r.checkForm()
}

// checkForm holds the rules that replicas apply too, so they are part of the format. None
// depends on the topology, which may have changed by the time of a replay.
func (r *Request) checkForm() error {
	for i, p := range r.Partitions {
		if p >= topology.MaxPartitions {
			return invalid("no service has a partition %d", p)
		}
		if i > 0 && p <= r.Partitions[i-1] {
			return invalid("a request's partitions must rise")
		}
	}
	switch none := r.Session == (Session{}); {
	case len(r.Partitions) == 0:
		return invalid("the request names no partition")
	case none && (r.Number != 0 || r.Acked != 0 || len(r.ReplyTo) > 0):
		return invalid("a request with a number or a reply address needs a session")
	case !none && r.Session.Expires == 0:
		return errForeignSession
	case !none && r.Number <= r.Acked:
		return invalid("request %d is not above the acknowledged mark, %d", r.Number, r.Acked)
	}
	return nil
}

// Check holds the rules by which a node refuses a request before it is ordered. Once a service's
// partitions have changed, a request may name one that the topology lacks.
func (r *Request) Check(s *topology.Service, limits topology.Limits) error {
	err := r.checkForm()
	if s.Generation == 0 {
		err = r.CheckRouting(s)
	}
	switch size := CommandBytes(r.Commands); {
	case err != nil:
		return err
	case len(r.Partitions) > 1 && s.SharedRing == 0:
		return invalid("the request spans %d partitions, and %s has no shared ring", len(r.Partitions), s.Name)
	case len(r.Commands) == 0 || len(r.Commands) > MaxCommands:
		return invalid("a request has 1 to %d commands, not %d", MaxCommands, len(r.Commands))
	case size > limits.Message+Headroom:
		return invalid("the request's commands have %d bytes; the limit is %d", size, limits.Message+Headroom)
	case len(r.ReplyTo) > MaxReplyTo:
		return invalid("the reply address has %d bytes; the limit is %d", len(r.ReplyTo), MaxReplyTo)
	case r.Number-r.Acked > Window:
		return invalid("request %d is more than %d above the acknowledged mark, %d", r.Number, Window, r.Acked)
	}
	return nil
}

// CommandBytes returns the bytes in a list of commands or results.
func CommandBytes(list [][]byte) (n int) {
	for _, b := range list {
		n += len(b)
	}
	return n
}

func invalid(format string, args ...any) error { return fault.New(fault.ErrInvalid, format, args...) }

var errForeignSession = invalid("the session is not one that a node has opened")
