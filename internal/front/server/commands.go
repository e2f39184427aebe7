package server

import (
	"context"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// commandWait bounds a call to a service, other than a long poll.
const commandWait = 20 * time.Second

// A serviceCall is a call to one replicated service, with what Store, Log and
// Replicas have in common. It is a command.Carrier and a command.Chaser.
type serviceCall struct {
	*call
	locator
	id *mrpd.RequestId // of its write, or nil

	timed  context.Context // nil until bounded is called
	cancel context.CancelFunc
}

// bounded returns the call's context, which ends commandWait after it is first asked for.
// Most calls never need its timer. Only the handler's goroutine may call it.
func (c *serviceCall) bounded() context.Context {
	if c.timed == nil {
		c.timed, c.cancel = context.WithTimeout(c.Context, commandWait)
	}
	return c.timed
}

// under names the call's write.
func (c *serviceCall) under(id *mrpd.RequestId) *serviceCall {
	c.id = id
	return c
}

// replicas is for calls that wait, and so yields. Only the handler's goroutine may call it.
func (c *serviceCall) replicas() replica.API {
	c.yield()
	return c.roles.Replicas
}

// onService answers req with f, whose errors are those of package fault.
func onService[Req, Resp any](ctx context.Context, name string, req *Req, f func(*serviceCall) (*Resp, error)) (*Resp, error) {
	if req == nil {
		return nil, errNoRequest
	}
	c := &serviceCall{call: callOf(ctx)}
	if !c.locate(c.conn.s.cfg.cluster(), c.roles.Replicas, name) {
		return nil, invalid("the cluster has no service %.70q; add it to the cluster file", name)
	}
	resp, err := f(c)
	if c.cancel != nil {
		c.cancel()
	}
	return resp, thriftio.Exception(err)
}

func (c *serviceCall) openSession() (*mrpd.OpenSessionResponse, error) {
	s, err := c.replicas().OpenSession(c.bounded(), c.layout.Name)
	return &mrpd.OpenSessionResponse{Session: s.Append(nil), LifeMs: replica.SessionLife.Milliseconds()}, err
}

// request returns a request under id, which may be nil.
func (c *serviceCall) request(id *mrpd.RequestId, parts []int, readOnly bool, commands ...[]byte) (r replica.Request, err error) {
	r = replica.Request{Service: c.layout.Name, Partitions: parts, ReadOnly: readOnly, Commands: commands}
	if !readOnly {
		if err := c.conn.need(pki.ReadWrite, "a write"); err != nil {
			return r, err
		}
	}
	if id == nil || readOnly {
		return r, nil
	}
	if err := notNegative("a request's number or acked", id.Number, id.Acked); err != nil {
		return r, err
	}
	r.Number, r.Acked = uint64(id.Number), uint64(id.Acked)
	r.Session, err = replica.ParseSession(id.Session)
	return r, err
}

func (c *serviceCall) Layout(context.Context) (command.Layout, error) { return c.layout, nil }

func (c *serviceCall) Carry(_ context.Context, plan command.Plan, cmd []byte) ([][]byte, error) {
	r, err := c.request(c.id, plan.Partitions, plan.ReadOnly, cmd)
	if err != nil {
		return nil, err
	}
	r.Epoch = plan.Epoch
	if mayGather(r, plan) && c.checkListed(r.Partitions) == nil {
		result, alone, err := c.gather(r)
		if err == nil {
			results := [][]byte{result}
			return results, c.reserveReply(!r.ReadOnly, results)
		}
		if !alone {
			return nil, err
		}
	}
	all, err := orEarlier(c.run(r, plan))
	if err != nil {
		return nil, err
	}
	return resultsOf(0, all), c.reserveReply(!r.ReadOnly, all...)
}

// resultsOf returns each partition's result for command i.
func resultsOf(i int, all []replica.Results) [][]byte {
	return thriftio.Each(all, func(r replica.Results) []byte { return r[i] })
}

// execute is run, and accounts for the results as the reply.
func (c *serviceCall) execute(r replica.Request, plan command.Plan) ([]replica.Results, error) {
	all, err := c.run(r, plan)
	if err != nil {
		return nil, err
	}
	return all, c.reserveReply(!r.ReadOnly, all...)
}

// run returns the results of a valid request, or none if they go to its ReplyTo. plan is that of
// all its commands together.
func (c *serviceCall) run(r replica.Request, plan command.Plan) ([]replica.Results, error) {
	if err := c.checkListed(r.Partitions); err != nil {
		return nil, err
	}
	if r.ReadOnly {
		c.awaitTurn()
	}
	switch {
	case readsSnapshot(r, plan):
		return (&snapshotCall{c, r, plan}).run()
	case r.ReadOnly && len(r.Partitions) == 1: // it skips the log
		results, err := c.replicas().Read(c.bounded(), r.Service, r.Epoch, r.Partitions[0], r.Commands)
		return []replica.Results{results}, err
	case !r.ReadOnly && len(r.Partitions) > 1:
		if err := c.checkRoom(r); err != nil {
			return nil, err
		}
	}
	if err := c.reserveResults(r, plan); err != nil {
		return nil, err
	}
	return c.order(r, plan)
}

// order is run for a request that has room, and goes through a ring.
func (c *serviceCall) order(r replica.Request, plan command.Plan) ([]replica.Results, error) {
	// Replicas keep only so many results for a fetch, so large ones go in the response. They keep
	// no refusal at all, so the node must see for itself those that a move causes.
	until := replica.Decided
	if r.ReplyTo == nil || c.reserved > 0 || !c.settled() {
		r.ReplyTo, until = nil, replica.Executed
	}
	if plan.Separately {
		return c.readEach(r, r.Commands...)
	}
	gate, err := c.enter(r.Ring(c.layout.Service))
	if err != nil {
		return nil, err
	}
	defer gate.leave()
	// The connection is not read meanwhile, so it cannot run ahead of the queue.
	pending, err := c.roles.Replicas.Submit(r, until)
	if err != nil {
		c.brakeAt(err)
		return nil, err
	}
	c.yield()
	return pending.Wait(c.bounded())
}

// readEach runs queries on each of a request's partitions by itself.
func (c *serviceCall) readEach(r replica.Request, queries ...[]byte) ([]replica.Results, error) {
	replicas := c.replicas()
	return command.AskEach(c.bounded(), r.Partitions, func(ctx context.Context, p int) (replica.Results, error) {
		return replicas.Read(ctx, r.Service, r.Epoch, p, queries)
	})
}

// Follow ends early when the connection is closing.
func (c *serviceCall) Follow(_ context.Context, partition int, query, stale []byte, wait time.Duration) ([]byte, error) {
	return c.follow(c.layout.Epoch(), partition, query, stale, wait)
}

func (c *serviceCall) follow(epoch uint64, partition int, query, stale []byte, wait time.Duration) ([]byte, error) {
	c.awaitTurn()
	ctx, cancel := context.WithTimeout(c.conn.polls, wait+commandWait)
	defer cancel()
	result, err := c.replicas().Follow(ctx, c.layout.Name, epoch, partition, query, stale, wait)
	if err != nil {
		return nil, err
	}
	return result, c.reserveReply(false, replica.Results{result})
}

// pollWait returns how long a long poll may wait.
func pollWait(ms int32) time.Duration { return min(time.Duration(ms)*time.Millisecond, group.MaxWait) }

// notNegative refuses numbers that an unsigned type would disguise.
func notNegative[N int32 | int64](what string, numbers ...N) error {
	for _, n := range numbers {
		if n < 0 {
			return fault.New(fault.ErrInvalid, "%s cannot be negative", what)
		}
	}
	return nil
}
