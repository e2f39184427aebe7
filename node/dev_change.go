package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/change"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A devPlan is the cluster that a Dev's folder holds, and the one that it should become.
type devPlan struct {
	local           *registry.Local
	current, target *topology.Cluster
	changes         bool
}

// planDev creates the cluster if the folder holds none, and raises its feature level. Without
// a file, the target is that of an unfinished change, or else what is in force.
func planDev(ctx context.Context, local *registry.Local, file *topology.Cluster) (_ *devPlan, err error) {
	reg := local.Open()
	defer func() { err = errors.Join(err, reg.Close()) }()
	if reg.View().Cluster == nil {
		if _, err := reg.Apply(ctx, cmp.Or(file, topology.Dev())); err != nil {
			return nil, err
		}
	}
	s, err := reg.Survey(ctx)
	if err != nil {
		return nil, err
	}
	p := &devPlan{local: local, current: s.Cluster, target: cmp.Or(file, s.Target, s.Cluster.Declared())}
	if p.changes = !change.Complete(&s, p.target); p.changes {
		err = p.check(s)
	}
	// Every node is about to run this build, so there is nobody to ask.
	if err == nil && s.Cluster.Level < topology.NewestLevel {
		err = reg.Raise(ctx, &s, topology.NewestLevel)
	}
	return p, err
}

// request lets partitions go without being asked, since their keys move to the others.
func (p *devPlan) request() change.Request {
	q := change.Request{Target: p.target}
	q.Retire = q.Emptied(p.current)
	return q
}

// check says why the change cannot be made, if it cannot.
func (p *devPlan) check(s registry.Survey) error {
	s.Cluster = s.Cluster.Raised(topology.NewestLevel)
	s.Alive = map[topology.NodeID]bool{}
	for _, id := range p.nodes() {
		s.Alive[id] = true // they are all about to start
	}
	if _, err := p.request().Plan(&s); err != nil {
		return fmt.Errorf("%w\nA cluster in one process retires no plain ring, and its folder keeps what cannot change; for this file, use another data folder", err)
	}
	return nil
}

// nodes returns the nodes that must run, by id.
func (p *devPlan) nodes() []topology.NodeID {
	return slices.Compact(slices.Sorted(slices.Values(append(p.current.Nodes(), p.target.Nodes()...))))
}

// change carries the plan out, and stops the nodes that it leaves with no role.
func (d *Dev) change(ctx context.Context, p *devPlan, log *slog.Logger) (err error) {
	if !p.changes {
		return nil
	}
	for _, n := range d.nodes { // no other program will come to run the node, so the change would wait for ever
		if objection := n.objection(p.target); objection != "" {
			return fmt.Errorf("the cluster in this folder cannot be changed to match the file: node %d %s", n.id, objection)
		}
	}
	log.Warn("changing the cluster in this folder to match the file", "changes", p.current.Diff(p.target))
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	for _, n := range d.nodes {
		stop := context.AfterFunc(n.ctx, func() { cancel(fmt.Errorf("node %d: %w", n.id, context.Cause(n.ctx))) })
		defer stop()
	}
	driver := change.Driver{Registry: p.local.Open(), Patience: time.Minute, Progress: func(line string) { log.Warn(line) }}
	defer func() { err = errors.Join(err, driver.Registry.Close()) }()
	for slices.ContainsFunc(p.current.Nodes(), func(id topology.NodeID) bool { return !driver.Registry.View().Alive[id] }) {
		select {
		case <-driver.Registry.Changed():
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	if _, err := driver.Apply(ctx, p.request()); err != nil {
		return errors.Join(context.Cause(ctx), err)
	}
	d.nodes = slices.DeleteFunc(d.nodes, func(n *Node) bool {
		gone := !slices.Contains(p.target.Nodes(), n.id)
		if gone {
			err = errors.Join(err, n.Close())
		}
		return gone
	})
	return err
}
