package server

import (
	"context"
	"errors"
	"sync"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

const (
	// maxGathered is the most that a command may take, store or return, and still share a request.
	maxGathered = 32 << 10
	// A gathering is full at either of these. A request may have that many bytes whatever the
	// cluster's limit on a message.
	gatheringBytes    = executor.Headroom
	gatheringCommands = 1024
	// eagerGatherings is how many may be under way before the next waits, unless it is full.
	eagerGatherings = 2
)

// A gatherer joins the small commands that different calls have for one partition, its reads
// or its writes, into shared requests. Nothing waits for company: commands gather only while
// earlier ones are under way.
//
// It has no goroutine. The call that opens a gathering runs it, and the others wait for that.
type gatherer struct {
	turns chan struct{} // holds a token for each eager gathering under way

	mu   sync.Mutex
	open *gathering // nil if the next command is to open one
}

// A gathering is commands that run as one request. It is closed before it starts, so a read
// in it sees all that was acknowledged before the read arrived.
type gathering struct {
	epoch    uint64 // by which they were routed
	commands [][]byte
	bytes    int
	full     chan struct{}

	done    chan struct{} // closed once results and err are final
	results replica.Results
	err     error
}

type gathererKey struct {
	ring     topology.RingID
	readOnly bool
}

// mayGather reports whether a request can share another. One with an id cannot, since
// replicas remember whole requests.
func mayGather(r replica.Request, plan command.Plan) bool {
	small := !plan.Large && max(len(r.Commands[0]), plan.Written, plan.Results) <= maxGathered
	return small && len(r.Partitions) == 1 && r.Session == replica.Session{}
}

// gather runs the one command of a valid request along with others. If it reports alone, the
// command has had no effect, perhaps for another's fault, and must be tried by itself.
func (c *serviceCall) gather(r replica.Request) (result []byte, alone bool, _ error) {
	s, ring := c.conn.s, r.Ring(c.layout.Service)
	if r.ReadOnly {
		c.awaitTurn()
	} else {
		gate, err := c.enter(ring)
		if err != nil {
			return nil, false, err
		}
		defer gate.leave()
	}
	g := s.gatherer(gathererKey{ring, r.ReadOnly})
	batch, i := g.join(r.Epoch, r.Commands[0])
	replicas := c.replicas()
	if i == 0 {
		g.run(s.aborted, batch, replicas, r) // not under this call's context: the others outlast it
	}
	<-batch.done

	err := batch.err
	if err == nil {
		return batch.results[i], false, nil
	}
	if len(batch.commands) > 1 && refusedAsWhole(err, r.ReadOnly) && !command.Misrouted(err) {
		return nil, true, err
	}
	c.brakeAt(err)
	return nil, false, err
}

// refusedAsWhole reports whether a request has had no effect, for a reason that may not hold
// for each of its commands. A disk that is nearly full, say, slows puts but not deletes.
func refusedAsWhole(err error, readOnly bool) bool {
	return errors.Is(err, fault.ErrInvalid) || errors.Is(err, fault.ErrFull) || errors.Is(err, fault.ErrOverloaded) ||
		readOnly && errors.Is(err, fault.ErrResultGone)
}

func (s *Server) gatherer(key gathererKey) *gatherer {
	g, ok := s.gatherers.Load(key)
	if !ok {
		g, _ = s.gatherers.LoadOrStore(key, &gatherer{turns: make(chan struct{}, eagerGatherings)})
	}
	return g.(*gatherer)
}

// join adds a command to the open gathering, and returns its index there.
func (g *gatherer) join(epoch uint64, command []byte) (*gathering, int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if b := g.open; b != nil && (b.epoch != epoch || b.bytes+len(command) > gatheringBytes || len(b.commands) == gatheringCommands) {
		close(b.full)
		g.open = nil
	}
	if g.open == nil {
		g.open = &gathering{epoch: epoch, full: make(chan struct{}), done: make(chan struct{}), err: errNotRun}
	}
	b := g.open
	b.commands, b.bytes = append(b.commands, command), b.bytes+len(command)
	return b, len(b.commands) - 1
}

// errNotRun is what the others get if the call that runs their gathering panics.
var errNotRun = fault.New(fault.ErrOutcomeUnknown, "internal error; see the node's log")

// run waits until a gathering may start, and runs it as the commands of r.
func (g *gatherer) run(ctx context.Context, b *gathering, replicas replica.API, r replica.Request) {
	defer close(b.done)
	ctx, cancel := context.WithTimeout(ctx, commandWait)
	defer cancel()
	select {
	case g.turns <- struct{}{}:
		defer func() { <-g.turns }()
	case <-b.full:
	case <-ctx.Done():
	}
	g.mu.Lock()
	if g.open == b {
		g.open = nil
	}
	g.mu.Unlock()

	r.Commands = b.commands
	switch {
	case ctx.Err() != nil:
		b.err = fault.New(fault.ErrUnavailable, "earlier requests to %s partition %d have had no answer", r.Service, r.Partitions[0])
	case r.ReadOnly:
		b.results, b.err = replicas.Read(ctx, r.Service, r.Epoch, r.Partitions[0], r.Commands)
	default:
		b.results, b.err = write(ctx, replicas, r)
	}
}

// write runs a request on its one partition.
func write(ctx context.Context, replicas replica.API, r replica.Request) (replica.Results, error) {
	pending, err := replicas.Submit(r, replica.Executed)
	if err != nil {
		return nil, err
	}
	all, err := pending.Wait(ctx)
	if err != nil {
		return nil, err
	}
	return all[0], nil
}
