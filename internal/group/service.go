package group

import (
	"slices"
	"sync/atomic"
	"unicode/utf8"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/ring"
)

// A Service serves the plain groups of one node. It is safe for concurrent use,
// and has no goroutine.
type Service struct {
	self topology.NodeID
	host *ring.Host
	scheme
	stamp atomic.Pointer[stamp] // the last from Position
	heads heads
}

// NewService returns the Service for a node's rings.
func NewService(self topology.NodeID, clusterID string, host *ring.Host) *Service {
	return &Service{self: self, host: host, scheme: newScheme(host.Order(), clusterID)}
}

// Multicast queues m, whose bytes must not change afterwards. Multicasts to one
// group keep the order of the calls.
func (s *Service) Multicast(m Multicast) (Pending, error) {
	spec, err := s.plain(m.Group)
	if err != nil {
		return nil, err
	}
	if err := m.check(s.host.Cluster().Limits.Message); err != nil {
		return nil, err
	}
	if !spec.IsProposer(s.self) {
		return nil, fault.New(fault.ErrWrongNode, "node %d is not a proposer of group %d; its proposers are %v", s.self, m.Group, spec.Proposers)
	}
	r, err := s.host.Ring(m.Group)
	if err != nil {
		return nil, err
	}
	results := make(chan Result, 1)
	run := paxos.Run{Kind: paxos.Deliver, Name: m.Sender, Number: m.Number, Messages: m.Messages}
	return results, r.Submit(run, func(v paxos.Verdict, err error) {
		if err == nil {
			err = refusal(m.Group, v, "senders")
		}
		if err != nil {
			results <- Result{Err: err}
		} else {
			results <- Result{Receipt: Receipt{v.Seq, v.Outcome == paxos.Duplicate}}
		}
	})
}

func refusal(g topology.RingID, v paxos.Verdict, table string) error {
	switch v.Outcome {
	case paxos.OutOfOrder:
		return &fault.OutOfOrder{Group: uint32(g), Expected: v.Seq}
	case paxos.TableFull:
		if table == "subscribers" { // unlike senders they never expire, so a retry would not help
			return invalid("group %d has no room for more subscribers: the limit is %d; unsubscribe one", g, paxos.MaxSubscribers)
		}
		return fault.New(fault.ErrOverloaded, "group %d has no room for more %s", g, table)
	default:
		return nil
	}
}

func (m *Multicast) check(limit int) error {
	total := 0
	for _, message := range m.Messages {
		if total += len(message); len(message) > limit {
			return invalid("a message of %d bytes is over the limit of %d bytes", len(message), limit)
		}
	}
	switch n := len(m.Messages); {
	case n == 0:
		return invalid("a multicast needs at least one message")
	case n > MaxBatchMessages:
		return invalid("a batch of %d messages is over the limit of %d", n, MaxBatchMessages)
	case n > 1 && total > MaxBatchBytes:
		return invalid("a batch of %d bytes is over the limit of %d bytes; send large messages one at a time", total, MaxBatchBytes)
	case len(m.Sender) > maxNameLen:
		return invalid("a sender's name of %d bytes is over the limit of %d", len(m.Sender), maxNameLen)
	case m.Sender != "" && (m.Number == 0 || m.Number > 1<<62):
		return invalid("a sender numbers its messages from 1, but this one is numbered %d", int64(m.Number))
	}
	return nil
}

func checkSubscriber(name string) error {
	if name == "" || len(name) > maxNameLen || !utf8.ValidString(name) {
		return invalid("a subscriber's name must be 1 to %d bytes of UTF-8", maxNameLen)
	}
	return nil
}

// plainIDs returns the cluster's plain groups.
func (s *Service) plainIDs() (groups []topology.RingID) {
	for _, r := range s.host.Cluster().Rings {
		if r.Service == "" {
			groups = append(groups, r.ID)
		}
	}
	return groups
}

func (s *Service) plain(g topology.RingID) (*topology.Ring, error) {
	spec := s.host.Cluster().Ring(g)
	switch {
	case spec == nil:
		return nil, invalid("unknown group %d; the groups are %v", g, s.plainIDs())
	case spec.Service != "":
		return nil, invalid("ring %d belongs to the %s service and is not a plain group", g, spec.Service)
	}
	return spec, nil
}

// subscription returns the rings of groups that this node delivers, by id.
func (s *Service) subscription(groups []topology.RingID) ([]*ring.Ring, error) {
	if len(groups) == 0 {
		return nil, invalid("name at least one group")
	}
	var rings []*ring.Ring
	var wrongNode error // reported only if the request is valid on some node
	for _, g := range slices.Compact(slices.Sorted(slices.Values(groups))) {
		spec, err := s.plain(g)
		if err != nil {
			return nil, err
		}
		r, err := s.host.Ring(g)
		if err != nil || !spec.IsLearner(s.self) {
			wrongNode = fault.New(fault.ErrWrongNode, "node %d is not a learner of group %d; its learners are %v", s.self, g, spec.Learners)
		}
		rings = append(rings, r)
	}
	return rings, wrongNode
}

func invalid(format string, args ...any) error { return fault.New(fault.ErrInvalid, format, args...) }
