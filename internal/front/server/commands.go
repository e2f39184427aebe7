package server

import (
	"context"
	"math"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// commandWait bounds a call to a service, other than a long poll.
const commandWait = 20 * time.Second

// A serviceCall is a call to one replicated service, with what Store, Log and
// Replicas have in common.
type serviceCall struct {
	*call
	ctx    context.Context // ends after commandWait
	spec   *topology.Service
	limits topology.Limits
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
	ctx, cancel := context.WithTimeout(k.Context, commandWait)
	defer cancel()
	resp, err := f(&serviceCall{k, ctx, spec, cluster.Limits})
	if err != nil {
		return nil, thriftio.Exception(err)
	}
	return resp, nil
}

func (c *serviceCall) openSession() (*mrpd.OpenSessionResponse, error) {
	s, err := c.replicas().OpenSession(c.ctx, c.spec.Name)
	return &mrpd.OpenSessionResponse{Session: s.Append(nil), LifeMs: replica.SessionLife.Milliseconds()}, err
}

// request returns a request under id, which may be nil.
func (c *serviceCall) request(id *mrpd.RequestId, parts []int, readOnly bool, commands ...[]byte) (r replica.Request, err error) {
	r = replica.Request{Service: c.spec.Name, Partitions: parts, ReadOnly: readOnly, Commands: commands}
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

// run runs one valid command, and returns each partition's result.
func (c *serviceCall) run(id *mrpd.RequestId, parts []int, readOnly bool, command []byte) ([][]byte, error) {
	r, err := c.request(id, parts, readOnly, command)
	if err != nil {
		return nil, err
	}
	all, err := c.execute(r)
	return thriftio.Each(all, func(r replica.Results) []byte { return r[0] }), err
}

// execute returns the results of a valid request. One that only reads one partition
// skips the log.
func (c *serviceCall) execute(r replica.Request) ([]replica.Results, error) {
	if r.ReadOnly {
		c.awaitTurn()
	}
	if !r.ReadOnly || len(r.Partitions) != 1 {
		return c.submit(r, replica.Executed)
	}
	results, err := c.replicas().Read(c.ctx, r.Service, r.Partitions[0], r.Commands)
	if err != nil {
		return nil, err
	}
	return []replica.Results{results}, nil
}

func (c *serviceCall) submit(r replica.Request, until replica.Stage) ([]replica.Results, error) {
	if err := c.checkRoom(r); err != nil {
		return nil, err
	}
	release, err := c.reserveResults(len(r.Partitions), r.ReadOnly, r.Commands)
	if err != nil {
		return nil, err
	}
	defer release()
	gate, err := c.enter(r.Ring(c.spec))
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
	return pending.Wait(c.ctx)
}

// follow is replica.API.Follow, which ends early when the connection is closing.
func (c *serviceCall) follow(partition int, command, stale []byte, waitMs int32) ([]byte, error) {
	if err := notNegative("wait_ms", waitMs); err != nil {
		return nil, err
	}
	wait := pollWait(waitMs)
	c.awaitTurn()
	ctx, cancel := context.WithTimeout(c.conn.polls, wait+commandWait)
	defer cancel()
	return c.replicas().Follow(ctx, c.spec.Name, partition, command, stale, wait)
}

// reserveReply accounts for a reply that holds results. If wrote, they are those of
// a write, which must not seem to have had no effect.
func (c *serviceCall) reserveReply(wrote bool, results ...[][]byte) error {
	size := 0
	for _, list := range results {
		for _, r := range list {
			size += 4 + len(r)
		}
	}
	if c.hold(size) {
		return nil
	}
	if wrote {
		return c.conn.s.noRoomForReply(fault.ErrOutcomeUnknown)
	}
	return c.conn.s.noRoomForReply(fault.ErrOverloaded)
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

// small converts an enum, turning a value that does not fit into an unknown one.
func small[To ~uint8, From ~int64](v From) To { return To(min(max(v, 0), math.MaxUint8)) }
