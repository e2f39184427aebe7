package server

import (
	"context"
	"fmt"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/internal/subscription"
	"github.com/mrpd/mrpd/thrift/uringpaxos"
)

// setName returns the subscriber that stands for a set of learners.
func setName(set uint32) string { return fmt.Sprintf("uringpaxos-group-%d", set) }

// control carries out c, and returns the outcome as that of a multicast. It waits
// as the connection's reader, so that the values that follow come after the point.
func (u *uringService) control(k *call, c *uringpaxos.Control, deadline time.Time) (group.Pending, error) {
	ring := topology.RingID(c.Ring)
	if spec := u.s.cfg.cluster().Ring(ring); c.Type != uringpaxos.ControlType_UNSUBSCRIBE && (spec == nil || spec.Service != "") {
		return nil, fmt.Errorf("a control names ring %d, which is not a plain ring", c.Ring)
	}
	if c.Group < 0 {
		return nil, fmt.Errorf("a control names group %d; a set of learners is numbered from 0", c.Group)
	}
	change := group.Change{Subscriber: setName(uint32(c.Group)), Seed: true}
	switch c.Type {
	case uringpaxos.ControlType_SUBSCRIBE:
		change.Add = append(change.Add, ring)
	case uringpaxos.ControlType_UNSUBSCRIBE:
		change.Drop = append(change.Drop, ring)
	case uringpaxos.ControlType_PREPARE: // a learner keeps up with its rings anyway
		return nil, nil
	default:
		return nil, fmt.Errorf("a control has the unknown type %d", c.Type)
	}
	ctx, cancel := context.WithDeadline(k.conn.polls, deadline)
	defer cancel()
	err := k.roles.Subscriptions.Change(ctx, change)
	if lasting(err) {
		return nil, err
	}
	result := make(chan group.Result, 1)
	result <- group.Result{Err: err}
	return result, nil
}

// page reads for the shared queue: the node's plain rings, or else those of its set.
func (u *uringService) page(ctx context.Context, roles Roles, d group.Deliver) (group.Page, error) {
	set := u.s.cfg.URingPaxosGroup
	if set == nil {
		d.Groups, d.Subscriber = u.learns(), u.subscriber
		return roles.Groups.Deliver(ctx, d)
	}
	d.Subscriber, d.Member = setName(*set), u.subscriber
	if d.Cursor == "" {
		if err := roles.Subscriptions.Change(ctx, group.Change{Subscriber: d.Subscriber, Seed: true}); err != nil {
			return group.Page{}, err
		}
	}
	return roles.Groups.Deliver(ctx, d)
}

// acknowledge moves this node's own subscriber, in every ring that its set might
// add, and then the set's.
func (u *uringService) acknowledge(ctx context.Context, groups Groups, cursor string) error {
	err := groups.Acknowledge(ctx, u.subscriber, u.learns(), cursor)
	if set := u.s.cfg.URingPaxosGroup; set != nil && err == nil {
		err = groups.Acknowledge(ctx, setName(*set), nil, cursor)
	}
	return err
}

// checkLearner fails if this node can have no shared queue.
func (u *uringService) checkLearner() error {
	cluster, self := u.s.cfg.cluster(), u.s.cfg.NodeID
	if len(u.learns()) == 0 {
		return fmt.Errorf("node %d is not a learner of any plain ring", self)
	}
	if home := cluster.Ring(subscription.Home(cluster)); u.s.cfg.URingPaxosGroup != nil && home != nil && !home.IsLearner(self) {
		return fmt.Errorf("node %d is in a set of learners, so it must be a learner of ring %d", self, home.ID)
	}
	return nil
}
