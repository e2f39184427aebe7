package server

import (
	"errors"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/replica"
)

// A snapshotCall is a request that reads several partitions of the store, or names a revision.
// It is the storecmd.Partitions of that request.
type snapshotCall struct {
	*serviceCall
	request replica.Request
	plan    command.Plan
}

// readsSnapshot reports whether a valid request is for a snapshotCall.
func readsSnapshot(r replica.Request, plan command.Plan) bool {
	return r.ReadOnly && r.Service == topology.StoreService && (len(r.Partitions) > 1 || plan.Revision != 0)
}

func (c *snapshotCall) run() ([]replica.Results, error) {
	// Each partition's part must be a valid read, whether or not the store has a shared ring.
	part := replica.Request{Partitions: c.request.Partitions[:1], Commands: c.request.Commands}
	if err := part.Check(c.layout.Service, c.layout.Limits); err != nil {
		return nil, err
	}
	if err := c.reserveResults(c.request, c.plan); err != nil {
		return nil, err
	}
	all, err := storecmd.ReadSnapshot(c.layout, c, len(c.request.Partitions), c.request.Commands)
	return thriftio.Each(all, func(r [][]byte) replica.Results { return r }), err
}

// Head spares a store that is not strict the syncs, if it has a barrier to pass. Without a
// shared ring the caller has accepted a read that is linearizable in each partition only.
func (c *snapshotCall) Head() (uint64, error) {
	hasBarrier := len(c.request.Partitions) > 1 && c.layout.SharedRing != 0
	if hasBarrier && !c.layout.Strict {
		return 0, nil
	}
	head, strict, err := c.replicas().Head(c.bounded(), c.layout.Name, c.request.Epoch, c.request.Partitions)
	if errors.Is(err, replica.ErrNoRevisions) || err == nil && hasBarrier && !strict {
		return 0, nil
	}
	return head, err
}

func (c *snapshotCall) ReadAt(revision uint64, commands [][][]byte) ([][][]byte, error) {
	parts := make([]replica.Part, 0, len(commands))
	for i, list := range commands {
		if len(list) > 0 {
			parts = append(parts, replica.Part{Partition: c.request.Partitions[i], Commands: list})
		}
	}
	answers, err := c.replicas().ReadAt(c.bounded(), c.layout.Name, c.request.Epoch, revision, parts)
	if err != nil {
		return nil, err
	}
	results := make([][][]byte, len(commands))
	for i, list := range commands {
		if len(list) > 0 {
			results[i], answers = answers[0], answers[1:]
		}
	}
	return results, nil
}

func (c *snapshotCall) Order(commands [][]byte, whole bool) ([][][]byte, error) {
	r, plan, n := c.request, c.plan, len(c.request.Partitions)
	r.Commands, plan.Separately = commands, n == 1 || c.layout.SharedRing == 0
	if whole && c.layout.Level >= topology.Level2 {
		plan.Results, plan.Oversize = plan.Results+plan.Saved, n*plan.Oversize
		if err := c.reserveResults(c.request, plan); err != nil {
			return nil, err
		}
	}
	all, err := c.order(r, plan)
	return thriftio.Each(all, func(r replica.Results) [][]byte { return r }), err
}
