package mover

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
)

// maxTurns bounds a mover's wait for the others, where a service has many nodes.
const maxTurns = 4

// A Mover is one node's part in moving a service's keys. Movers take turns only to spare work:
// the first node's always drives, and another's once it has seen no progress for its turn.
type Mover struct {
	self topology.NodeID
	Tuning

	seen      progress
	seenAt    time.Duration // when that last changed
	tableAt   time.Duration // when its serial did
	driving   bool          // it has taken over, and has met no other's work since
	restUntil time.Duration
	skipped   int    // transfers that it has passed over, because they could not go on
	expected  int64  // bytes of the last move that it began
	outrun    uint64 // the id of the last move whose copy has fallen behind the writes
	froze     uint64 // the serial that its last Freeze gives the table, if that takes effect

	failure error // of the last round
	refusal refusal
}

// progress is all that can show that some mover is at work.
type progress struct {
	generation uint64 // the topology's
	serial     uint64
	pieces     uint64
}

// A refusal is a destination's. It stands until the next switch or aim, across attempts.
type refusal struct {
	text              string
	epoch, generation uint64
}

// New returns the mover of a node.
func New(self topology.NodeID, tuning Tuning) *Mover { return &Mover{self: self, Tuning: tuning} }

// Round takes one step, or waits a little. It reports whether there is nothing to do until the
// table or the topology changes, and has then made no call that waits.
func (m *Mover) Round(c Cluster) (idle bool) {
	service, t := c.Service(), c.Table()
	m.see(c.Now(), service, t)
	if settled(service, t) {
		m.driving, m.failure = false, nil
		return true
	}
	switch {
	case t.Move != nil && t.Move.Frozen:
		m.failure = m.endFreeze(c, t)
	case c.Now() < m.restUntil:
		c.Await(t.Serial, m.restUntil-c.Now())
	case !m.takesTurn(c, t):
		m.failure = m.watch(c, t)
	case service.Generation > t.Generation:
		m.failure = m.order(c, service.Aim(t))
	case t.Move == nil:
		m.failure = m.begin(c, t)
	default:
		m.failure = m.copy(c, t)
	}
	if m.failure != nil {
		c.Await(t.Serial, m.Retry)
	}
	return false
}

// Problem says why the keys do not move, as of the last Round.
func (m *Mover) Problem(now time.Duration) string {
	if m.refusal.text == "" && m.failure != nil && now-m.seenAt > m.Patience {
		return m.failure.Error()
	}
	return m.refusal.text
}

func (m *Mover) see(now time.Duration, service *topology.Service, t *ownership.Table) {
	if t.Serial != m.seen.serial {
		m.seen.serial, m.seen.pieces, m.seenAt, m.tableAt = t.Serial, 0, now, now
	}
	if service.Generation != m.seen.generation {
		m.seen.generation, m.seenAt = service.Generation, now
	}
	if t.Epoch != m.refusal.epoch || t.Generation != m.refusal.generation {
		m.refusal = refusal{epoch: t.Epoch, generation: t.Generation}
	}
}

// turn returns how many movers go before this one.
func (m *Mover) turn(service *topology.Service) time.Duration {
	var before []topology.NodeID
	for _, p := range service.Partitions {
		for _, id := range p.Replicas {
			if id < m.self && !slices.Contains(before, id) {
				before = append(before, id)
			}
		}
	}
	return time.Duration(min(len(before), maxTurns))
}

// takesTurn reports whether this mover drives. One whose topology is behind the table cannot
// tell where the partitions are.
func (m *Mover) takesTurn(c Cluster, t *ownership.Table) bool {
	service := c.Service()
	overdue := c.Now()-m.seenAt >= m.turn(service)*m.Turn
	m.driving = (m.driving || overdue) && service.Generation >= t.Generation
	return m.driving
}

// watch looks for another mover's progress.
func (m *Mover) watch(c Cluster, t *ownership.Table) error {
	c.Await(t.Serial, m.Turn/2)
	if t.Move == nil || c.Table().Serial != t.Serial {
		return nil
	}
	_, err := m.inspect(c, t, c.Now()+m.Turn/2)
	return err
}

// rest leaves the partitions to their clients, after work that began at a time. The other
// movers must not take that for a failure.
func (m *Mover) rest(c Cluster, began time.Duration) {
	m.restUntil = c.Now() + min(time.Duration(m.Rest*float64(c.Now()-began)), m.Turn/2)
}

// order orders a step, and waits until this node has seen the table change.
func (m *Mover) order(c Cluster, step *ownership.Step) error {
	if err := c.Order(step, m.Call); err != nil {
		return fmt.Errorf("the shared ring takes no orders: %w", err)
	}
	c.Await(step.Serial, m.Call)
	if c.Table().Serial == step.Serial {
		return errors.New("the replicas on this node have not carried out the last order")
	}
	return nil
}

var errOvertaken = errors.New("a partition is ahead of the replicas on this node")

// ask returns a partition's answer as of the very table t, by a deadline.
func (m *Mover) ask(c Cluster, t *ownership.Table, partition int, q replica.MoveQuestion, deadline time.Duration) (replica.MoveAnswer, error) {
	q.Ring, q.Serial = topology.RingID(t.Member(partition).Ring), t.Serial
	if c.Now() >= deadline {
		return replica.MoveAnswer{}, fmt.Errorf("no time is left to ask partition %d", partition)
	}
	a, err := c.Ask(partition, q, deadline-c.Now())
	switch {
	case err != nil:
		return a, fmt.Errorf("partition %d does not answer: %w", partition, err)
	case a.Serial != t.Serial:
		return a, errOvertaken
	}
	return a, nil
}
