// Package command is the one path that a command of a built-in service takes, from the Go
// client and from a node's Thrift front alike: plan, encode, carry, combine.
//
// Only the packages below this one know what a command means. All that lies between a
// caller and a replica goes by the command's Plan.
package command

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A Layout is what it takes to validate and route a service's commands.
type Layout struct {
	*topology.Service
	Limits topology.Limits
	// Level is the cluster's feature level, as far as the caller has heard.
	Level topology.Level
}

// A Plan says where a valid command goes, and what it may cost.
type Plan struct {
	Partitions []int // rising
	// Epoch is that of the Layout that gave them. PlanOf sets it.
	Epoch    uint64
	ReadOnly bool
	// Separable says that any one of the Partitions may be asked by itself. Separately
	// says that each must be, because the service has no shared ring.
	Separable, Separately bool
	// Large says that it may return many stored values, so it shares no batch with small ones.
	// Page says that they are one page of ordinary size, so a few such may share one.
	Large, Page bool
	// Results bounds the bytes of its results, for those that can be more than a few. Oversize
	// is what they may have beyond that, if a single value is larger than a whole page.
	Results, Oversize int
	// Saved is how much more Results would be if a scan could not be read in shares.
	Saved int
	// Written is the bytes that it stores, where that can be more than its own size.
	Written int
	// Revision, unless it is zero, is the one that it reads at. The node has each partition
	// get that far before it runs the command there, with no log, barrier or sync.
	Revision uint64
}

// Only returns the plan for some partitions of a Separable command.
func (p Plan) Only(partitions ...int) Plan {
	return Plan{Partitions: partitions, Epoch: p.Epoch, ReadOnly: p.ReadOnly, Large: p.Large}
}

// MaxWritten bounds Plan.Written for a whole request.
const MaxWritten = 256 << 20

// Add counts in another command of the same request, and fails if together they pass a limit.
func (p *Plan) Add(other Plan) error {
	p.Large = p.Large || other.Large
	p.Results += other.Results
	p.Oversize += other.Oversize
	p.Saved += other.Saved
	p.Written += other.Written
	p.Revision = max(p.Revision, other.Revision)
	if p.Written > MaxWritten {
		return fault.New(fault.ErrInvalid, "the request's values, times their logs, are above the limit of %d bytes in all", MaxWritten)
	}
	return nil
}

// A Command is a request to a service whose answer is an R.
type Command[R any] interface {
	// Plan fails with a fault.ErrInvalid that says what is wrong with the command.
	Plan(Layout) (Plan, error)
	// Append appends its encoding to b.
	Append(b []byte) []byte
	// Answer combines the partitions' results. If they decline, its error is a *fault.Refusal.
	Answer(results [][]byte) (R, error)
}

// A Carrier takes encoded commands to the replicas of one service.
type Carrier interface {
	Layout(context.Context) (Layout, error)
	// Carry returns the result of each of the plan's partitions, or of those at which an earlier
	// attempt has run. If it succeeds, it has no more use for the command's bytes.
	Carry(ctx context.Context, plan Plan, command []byte) ([][]byte, error)
	// Follow runs a query on one partition. It holds the result back while that equals
	// stale, for at most wait.
	Follow(ctx context.Context, partition int, query, stale []byte, wait time.Duration) ([]byte, error)
}

// buffers keeps the memory of encoded commands, up to maxBuffer bytes each.
var buffers = sync.Pool{New: func() any { return new([]byte) }}

const maxBuffer = 4 << 10

// Run validates a command, has it carried to its partitions, and returns its answer.
func Run[R any](ctx context.Context, via Carrier, cmd Command[R]) (R, error) {
	return Route(ctx, via, cmd.Plan, func(plan Plan) (none R, _ error) {
		buffer := buffers.Get().(*[]byte)
		*buffer = cmd.Append((*buffer)[:0])
		results, err := via.Carry(ctx, plan, *buffer)
		if err != nil {
			return none, err
		}
		if cap(*buffer) <= maxBuffer {
			buffers.Put(buffer)
		}
		return cmd.Answer(results)
	})
}

// AskEach asks all the partitions at once, and returns their answers or the first error.
func AskEach[T any](ctx context.Context, partitions []int, ask func(ctx context.Context, partition int) (T, error)) ([]T, error) {
	answers := make([]T, len(partitions))
	asking, ctx := errgroup.WithContext(ctx)
	for i, p := range partitions {
		asking.Go(func() (err error) {
			answers[i], err = ask(ctx, p)
			return err
		})
	}
	return answers, asking.Wait()
}
