package server

import (
	"context"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
)

const (
	// maxRefusalPause bounds the wait for a later table after a refusal. There may be none to
	// come: the partition that refused may be the one that is behind, or this node's topology.
	maxRefusalPause = 32 * time.Millisecond
	// epochWait is how long a node waits to hear of an epoch that a client has named.
	epochWait = time.Second
)

// A locator finds where a service's keys are, for one call.
type locator struct {
	// first places keys by the table that the service began with, and layout by the one in force.
	first, layout command.Layout
	// refused says that keys are known to move, even if the topology does not say so yet.
	refused bool
}

// locate takes the newest topology and table. It reports whether the cluster has the service.
func (l *locator) locate(cluster *topology.Cluster, replicas replica.API, service string) bool {
	spec := cluster.Service(service)
	if spec == nil {
		return false
	}
	l.first = command.Layout{Service: spec, Limits: cluster.Limits, Level: cluster.Level.Number()}
	l.layout = l.first
	if spec.Owners != nil || l.refused {
		l.layout.Service = spec.Routed(replicas.Owners(service))
	}
	return true
}

// awaitTable waits for a later table than the layout's, or for a pause that grows with the tries.
// It fails if ctx has ended.
func (l *locator) awaitTable(ctx context.Context, cfg *Config, replicas replica.API, tries int) error {
	var serial uint64
	if t := l.layout.Owners; t != nil {
		serial = t.Serial
	}
	pause, cancel := context.WithTimeout(ctx, min(time.Millisecond<<min(tries, 10), maxRefusalPause))
	defer cancel()
	if _, err := replicas.AwaitOwners(pause, l.layout.Name, serial); err != nil {
		<-pause.Done() // whatever the failure, the caller must not spin
	}
	l.refused = true
	l.locate(cfg.cluster(), replicas, l.layout.Name)
	if ctx.Err() != nil {
		return fault.New(fault.ErrOverloaded, "keys of %s are moving, and node %d has not found them in time", l.layout.Name, cfg.NodeID)
	}
	return nil
}

// stale reports whether the table in force refuses a request, as every later one will.
func (l *locator) stale(r replica.Request) bool {
	return r.Epoch < l.layout.Epoch() && l.layout.Owners.Admit(r.Epoch, r.Partitions) == ownership.Stale
}

// checkListed fails with fault.ErrSwitching unless the topology and the table mean the same
// partitions by some ids. They come by different ways, so either may be behind.
func (l *locator) checkListed(partitions []int) error {
	s := l.layout.Service
	if s.Owners == nil {
		return nil
	}
	for _, p := range partitions {
		if m := s.Owners.Member(p); m != nil && (!s.Has(p) || s.Partitions[p].Ring != topology.RingID(m.Ring)) {
			return fault.New(fault.ErrSwitching, "%s partition %d has just been added or removed", s.Name, p)
		}
	}
	return nil
}

// CatchUp implements command.Chaser.
func (c *serviceCall) CatchUp(_ context.Context, refused command.Refused) error {
	return c.awaitTable(c.bounded(), &c.conn.s.cfg, c.replicas(), refused.Tries)
}

// settled reports whether no keys are to move, as far as this node has heard. If some are, it has
// the node ask for news, without waiting: one with no replica hears none unless it is refused.
func (c *serviceCall) settled() bool {
	t := c.layout.Owners
	if t == nil || t.Settled() && t.Generation == c.layout.Generation {
		return true
	}
	ended, cancel := context.WithCancel(c.Context)
	cancel()
	_, _ = c.roles.Replicas.AwaitOwners(ended, c.layout.Name, t.Serial) // a later call gets the answer
	return false
}

// awaitEpoch brings the layout to at least an epoch that the client has heard of.
func (c *serviceCall) awaitEpoch(epoch int64) error {
	if err := notNegative("an epoch", epoch); err != nil || c.layout.Epoch() >= uint64(epoch) {
		return err
	}
	ctx, cancel := context.WithTimeout(c.Context, epochWait)
	defer cancel()
	for tries := 0; c.layout.Epoch() < uint64(epoch); tries++ {
		if c.awaitTable(ctx, &c.conn.s.cfg, c.replicas(), tries) != nil {
			return fault.New(fault.ErrUnavailable, "node %d has not heard of epoch %d of %s", c.conn.s.cfg.NodeID, epoch, c.layout.Name)
		}
	}
	return nil
}
