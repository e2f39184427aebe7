package sim

import (
	"errors"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/subscription"
)

// A caller is a coroutine, so that the code of package subscription can wait in it
// as it does in a goroutine. It is that code's Rings for one life of one node. One
// that has not finished when a run fails is left behind.
type caller struct {
	world *World
	node  *Node
	life  int
	next  func() (struct{}, bool)
	yield func(struct{}) bool

	version merge.Slot // the latest of the subscription that it has read
}

var errGone = errors.New("the node has stopped, or the caller has given up")

// await starts something, and waits for its end or for the caller's patience to run out.
func (c *caller) await(start func(done func(error))) (err error) {
	w, over := c.world, false
	done := func(outcome error) {
		if !over {
			over, err = true, outcome
			w.After(0, func() { c.next() })
		}
	}
	w.After(2*time.Second, func() { done(errGone) })
	start(done)
	c.yield(struct{}{})
	return err
}

// on is await for something that begins on the node's member of a ring.
func (c *caller) on(id topology.RingID, start func(*Member, func(error))) error {
	n, life := c.node, c.life
	err := c.await(func(done func(error)) {
		if !n.Up || n.life != life {
			done(errGone)
			return
		}
		n.After(0, func() { start(n.Ring(id), done) })
	})
	if n.life != life {
		return errGone
	}
	return err
}

func (c *caller) IDs() (ids []topology.RingID) {
	for _, spec := range c.world.Cluster.Rings {
		ids = append(ids, spec.ID)
	}
	return ids
}

func (c *caller) Record(id topology.RingID, name string) paxos.Record {
	r := c.node.Ring(id).core.Record(name)
	c.version = max(c.version, r.Subscription.Version)
	return r
}

func (c *caller) Sync(id topology.RingID) error {
	return c.on(id, func(m *Member, done func(error)) { m.Sync(func(_ paxos.Progress, err error) { done(err) }) })
}

func (c *caller) Reach(wait merge.Wait) error {
	for began := c.world.now; c.Record(wait.Ring, "").Progress.Frontier < wait.Slot; {
		err := c.on(wait.Ring, func(m *Member, done func(error)) {
			m.Ask(wait)
			m.node.After(10*time.Millisecond, func() { done(nil) })
		})
		if err != nil || c.world.now > began+5*time.Second {
			return errGone
		}
	}
	return nil
}

func (c *caller) Submit(requests ...subscription.Request) error {
	for _, r := range requests {
		err := c.on(r.Ring, func(m *Member, done func(error)) {
			m.Submit(r.Run, func(v paxos.Verdict, err error) {
				if err == nil && v.Outcome == paxos.OutOfOrder {
					if r.Run.Kind == paxos.Replan {
						c.world.Count("change contested")
					}
					err = &fault.OutOfOrder{}
				}
				if err == nil && r.Run.Kind == paxos.Release {
					c.world.Count("ring released")
				}
				done(err)
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}
