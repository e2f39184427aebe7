package server

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
)

// A batch is a request that its client has encoded and routed.
//
// One that names its epoch stays with its partitions. If keys have left them, the client learns
// that it has not run, and routes its commands again. Clients of the first release name none and
// never route again, so the node does that for them where it can see the keys: in the store.
type batch struct {
	replica.Request
	epoch *int64
	// firstAttempt says that it cannot have run before.
	firstAttempt bool
}

// serve returns the results of the partitions that a batch names, or none if they go by UDP.
func (c *serviceCall) serve(b batch) ([]replica.Results, error) {
	return chase(c, &b, func() ([]replica.Results, error) {
		if b.epoch == nil && c.layout.Epoch() > 0 && c.layout.Name == topology.StoreService && len(b.Commands) > 0 {
			return c.reroute(b.Request)
		}
		if c.stale(b.Request) {
			return c.recall(b)
		}
		plan, err := vet(c.layout, b.Request)
		if err != nil {
			return nil, err
		}
		return c.execute(b.Request, plan)
	})
}

// chase gives a batch its epoch, and makes attempts at it until one is not Misrouted, or gives errStale.
func chase[R any](c *serviceCall, b *batch, attempt func() (R, error)) (none R, _ error) {
	if b.epoch != nil {
		if err := c.awaitEpoch(*b.epoch); err != nil {
			return none, err
		}
		b.Epoch = uint64(*b.epoch)
	}
	for tries := 0; ; tries++ {
		answer, err := attempt()
		switch {
		case errors.Is(err, errStale) && b.epoch == nil:
			return none, fault.New(fault.ErrInvalid, "keys of %s have moved, and the request names no epoch; use a newer client", b.Service)
		case errors.Is(err, errStale) || !command.Misrouted(err):
			return answer, err
		}
		if err := c.CatchUp(c, command.Refused{Tries: tries}); err != nil {
			return none, err
		}
	}
}

// errStale is the only fault.ErrMoved that the sender of a batch gets. It promises that no attempt
// has run, which a refusal of one of the reads that prepare for a write does not.
var errStale = fault.New(fault.ErrMoved, "keys have moved since the request was routed, and it has not run")

// recall answers a stale batch with the results of an earlier attempt, or else with errStale.
func (c *serviceCall) recall(b batch) ([]replica.Results, error) {
	if b.firstAttempt || b.Number == 0 {
		return nil, errStale
	}
	if err := c.checkRecallable(b.Request); err != nil {
		return nil, err
	}
	// No table of today can vet the commands, so they must be sure to be refused: the partitions
	// must have got to the switch themselves.
	if _, _, err := c.replicas().Head(c.bounded(), b.Service, b.Epoch, b.Partitions); !errors.Is(err, fault.ErrMoved) {
		if err == nil {
			err = fault.New(fault.ErrSwitching, "keys of %s are about to move", b.Service)
		}
		return nil, err
	}
	b.ReplyTo, b.Commands = nil, make([][]byte, len(b.Commands))
	all, err := c.order(b.Request, command.Plan{})
	if errors.Is(err, fault.ErrMoved) {
		c.locate(c.conn.s.cfg.cluster(), c.roles.Replicas, b.Service) // a removal meanwhile gives that error too
		err = cmp.Or(c.checkRecallable(b.Request), errStale)
	}
	if err != nil {
		return nil, err
	}
	return all, c.reserveReply(true, all...)
}

// checkRecallable fails if a stale request may have run in a partition that has been removed. That
// cannot be asked, and another may have its id by now.
func (c *serviceCall) checkRecallable(r replica.Request) error {
	removedSince := slices.ContainsFunc(c.layout.Owners.Members, func(m ownership.Member) bool { return m.Orphaned > r.Epoch })
	if removedSince || c.checkListed(r.Partitions) != nil {
		return fault.New(fault.ErrSessionExpired, "partitions of %s have been removed since the request was routed", r.Service)
	}
	return nil
}

// reroute runs a batch that was routed by the store's first table.
func (c *serviceCall) reroute(r replica.Request) ([]replica.Results, error) {
	if _, err := vet(c.first, r); err != nil {
		return nil, err
	}
	routing, err := storecmd.Reroute(c.first, c.layout.Owners, r.Partitions, r.ReadOnly, r.Commands)
	if err != nil {
		return nil, err
	}
	var legs [][]replica.Results
	if r.ReadOnly {
		legs, err = c.readLegs(routing.Legs)
	} else {
		legs = make([][]replica.Results, 1)
		legs[0], err = c.writeLeg(r, routing.Legs[0])
	}
	if err != nil || len(legs[0]) == 0 {
		return nil, err
	}
	shaped, err := routing.Reshape(thriftio.Each(legs, plainResults))
	if err != nil {
		return nil, err
	}
	all := thriftio.Each(shaped, func(r [][]byte) replica.Results { return r })
	return all, c.reserveReply(!r.ReadOnly, all...)
}

func plainResults(all []replica.Results) [][][]byte {
	return thriftio.Each(all, func(r replica.Results) [][]byte { return r })
}

// writeLeg orders r, under its own id, on the partitions of a leg.
func (c *serviceCall) writeLeg(r replica.Request, leg storecmd.Leg) ([]replica.Results, error) {
	named := r.Partitions
	r.Partitions, r.Epoch, r.Commands = leg.Partitions, leg.Epoch, leg.Commands
	if r.Rerouted = !slices.Equal(named, leg.Partitions); r.Rerouted {
		r.ReplyTo = nil // the client could make nothing of these partitions' datagrams
	}
	if len(named) > 1 && len(leg.Partitions) == 1 { // it takes no refusal from one of several partitions
		if err := c.checkRoom(r); err != nil {
			return nil, err
		}
	}
	return orEarlier(c.run(r, leg.Plan))
}

// orEarlier takes the results of an attempt that went to other partitions for those of this one.
func orEarlier(all []replica.Results, err error) ([]replica.Results, error) {
	if earlier, ok := errors.AsType[*replica.RanBefore](err); ok {
		return earlier.Results, nil
	}
	return all, err
}

// readLegs runs the legs that are plain reads of one partition at once, and then the others in turn.
func (c *serviceCall) readLegs(legs []storecmd.Leg) ([][]replica.Results, error) {
	var plain, others []int
	requests := make([]replica.Request, len(legs))
	for i, leg := range legs {
		requests[i] = replica.Request{Service: c.layout.Name, Epoch: leg.Epoch, Partitions: leg.Partitions, ReadOnly: leg.ReadOnly, Commands: leg.Commands}
		if err := c.checkListed(leg.Partitions); err != nil {
			return nil, err
		}
		if len(leg.Partitions) == 1 && !readsSnapshot(requests[i], leg.Plan) {
			plain = append(plain, i)
		} else {
			others = append(others, i)
		}
	}
	c.awaitTurn()
	all, replicas := make([][]replica.Results, len(legs)), c.replicas()
	_, err := command.AskEach(c.bounded(), plain, func(ctx context.Context, i int) (replica.Results, error) {
		r := &requests[i]
		results, err := replicas.Read(ctx, r.Service, r.Epoch, r.Partitions[0], r.Commands)
		all[i] = []replica.Results{results}
		return results, err
	})
	for _, i := range others {
		if err == nil {
			all[i], err = c.run(requests[i], legs[i].Plan)
		}
	}
	return all, err
}
