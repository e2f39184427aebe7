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
// Replicas have in common. It is a command.Carrier.
type serviceCall struct {
	*call
	layout command.Layout
	id     *mrpd.RequestId // of its write, or nil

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
	k := callOf(ctx)
	cluster := k.conn.s.cfg.cluster()
	spec := cluster.Service(name)
	if spec == nil {
		return nil, invalid("the cluster has no service %.70q; add it to the cluster file", name)
	}
	c := &serviceCall{call: k, layout: command.Layout{Service: spec, Limits: cluster.Limits, Level: cluster.Level.Number()}}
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
	if mayGather(r, plan) {
		result, alone, err := c.gather(r)
		if err == nil {
			results := [][]byte{result}
			return results, c.reserveReply(!r.ReadOnly, results)
		}
		if !alone {
			return nil, err
		}
	}
	all, err := c.execute(r, plan, replica.Executed)
	return resultsOf(0, all), err
}

// resultsOf returns each partition's result for command i.
func resultsOf(i int, all []replica.Results) [][]byte {
	return thriftio.Each(all, func(r replica.Results) []byte { return r[i] })
}

// execute takes a valid request as far as a stage, and accounts for its results as the
// reply. plan is that of all its commands together.
func (c *serviceCall) execute(r replica.Request, plan command.Plan, until replica.Stage) (all []replica.Results, err error) {
	if r.ReadOnly {
		c.awaitTurn()
	}
	switch {
	case readsSnapshot(r, plan):
		all, err = (&snapshotCall{c, r, plan}).run()
	case r.ReadOnly && len(r.Partitions) == 1: // it skips the log
		all = make([]replica.Results, 1)
		all[0], err = c.replicas().Read(c.bounded(), r.Service, r.Epoch, r.Partitions[0], r.Commands)
	default:
		all, err = c.submit(r, plan, until)
	}
	if err != nil {
		return nil, err
	}
	return all, c.reserveReply(!r.ReadOnly, all...)
}

func (c *serviceCall) submit(r replica.Request, plan command.Plan, until replica.Stage) ([]replica.Results, error) {
	if err := c.checkRoom(r); err != nil {
		return nil, err
	}
	if err := c.reserveResults(r, plan); err != nil {
		return nil, err
	}
	return c.order(r, plan, until)
}

// order is submit for a request that has room.
func (c *serviceCall) order(r replica.Request, plan command.Plan, until replica.Stage) ([]replica.Results, error) {
	if c.reserved > 0 {
		// Replicas keep only so many results for a fetch, so large ones go in the response.
		r.ReplyTo, until = nil, replica.Executed
	}
	if plan.Separately {
		return c.readEach(r.Partitions, r.Commands...)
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

// readEach runs queries on each partition by itself.
func (c *serviceCall) readEach(parts []int, queries ...[]byte) ([]replica.Results, error) {
	replicas := c.replicas()
	return command.AskEach(c.bounded(), parts, func(ctx context.Context, p int) (replica.Results, error) {
		return replicas.Read(ctx, c.layout.Name, c.layout.Epoch(), p, queries)
	})
}

// Follow ends early when the connection is closing.
func (c *serviceCall) Follow(_ context.Context, partition int, query, stale []byte, wait time.Duration) ([]byte, error) {
	c.awaitTurn()
	ctx, cancel := context.WithTimeout(c.conn.polls, wait+commandWait)
	defer cancel()
	result, err := c.replicas().Follow(ctx, c.layout.Name, c.layout.Epoch(), partition, query, stale, wait)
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
