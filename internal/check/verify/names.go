package verify

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"github.com/mrpd/mrpd/client"
)

const (
	// Few names make requests collide.
	namesPerPartition  = 2
	partitionsPerRound = 3
	// candidates is enough names to hit each of 64 hashed partitions.
	candidates = 1024
)

// names are the keys or logs of a service's workload. Rounds reuse them, so each also
// checks that the one before it lasted, until a write's outcome is unknown: that might
// land at any time, so the next round takes a new generation of names.
type names struct {
	*run
	service string
	folder  string                      // follows the run's prefix, and keeps the workloads of one service apart
	probe   func(names []string) []byte // a query that spans the names' partitions

	generation int
	pool       [][]string // by partition
	shared     bool       // commands may span partitions
	tainted    atomic.Bool
	values     atomic.Uint64

	inUse [][]string // this round's, by partition
	all   []string   // the same, in one list
}

// choose picks a round's names.
func (n *names) choose(ctx context.Context, round int) error {
	if n.pool == nil || n.tainted.Load() {
		if err := n.renew(ctx); err != nil {
			return err
		}
	}
	count := 1
	if n.shared {
		count = min(partitionsPerRound, len(n.pool))
	}
	n.inUse = nil
	for i := range count {
		n.inUse = append(n.inUse, n.pool[(round+i)%len(n.pool)])
	}
	n.all = slices.Concat(n.inUse...)
	return nil
}

func (n *names) renew(ctx context.Context) error {
	s, found := n.clients[0].Service(n.service), map[int][]string{}
	n.generation++
	for i := range candidates {
		name := fmt.Sprint(n.stem(), i)
		p, err := s.PartitionOf(ctx, name)
		if err != nil {
			return err
		}
		if len(found[p]) < namesPerPartition {
			found[p] = append(found[p], name)
		}
	}
	pool := slices.Collect(maps.Values(found))
	if n.pool == nil && len(pool) > 1 {
		two := []string{pool[0][0], pool[1][0]}
		_, err := s.Query(ctx, n.probe(two), two...)
		if n.shared = err == nil; err != nil && !errors.Is(err, client.ErrInvalid) {
			return err
		}
	}
	n.pool = pool
	n.tainted.Store(false)
	return nil
}

// stem starts each name of this generation.
func (n *names) stem() string { return fmt.Sprint(n.prefix, n.folder, n.generation, "/") }

// value returns a number that no other write of the run has, nor any sum of small
// additions to another.
func (n *names) value() []byte { return fmt.Append(nil, n.values.Add(1)*100_000) }

// spans reports whether some names are in more than one partition.
func (n *names) spans(some []string) bool {
	return !slices.ContainsFunc(n.inUse, func(partition []string) bool {
		return !slices.ContainsFunc(some, func(name string) bool { return !slices.Contains(partition, name) })
	})
}

// send runs an encoded command as Store and Log do, but returns the partitions' whole
// results, of which those types show only a part.
func (n *names) send(ctx context.Context, caller int, readOnly bool, command []byte, keys []string) ([][]byte, error) {
	s := n.client(caller).Service(n.service)
	if readOnly {
		return s.Query(ctx, command, keys...)
	}
	return s.Apply(ctx, command, keys...)
}

// settle records how a call ended. It returns nil if the service answered, even with a refusal.
func settle[R any](n *names, call interface {
	End(R)
	Refused()
}, write bool, result R, err error,
) error {
	_, refusal := errors.AsType[*client.Refusal](err)
	switch {
	case write && errors.Is(err, client.ErrOutcomeUnknown):
		n.tainted.Store(true)
	case err == nil || refusal && !errors.Is(err, client.ErrFull):
		call.End(result)
		return nil
	default:
		call.Refused()
	}
	return err
}

func pick[T any](from []T) T { return from[rand.IntN(len(from))] }

// several returns two or more of some names, in any order.
func several(from []string) []string {
	some := slices.Clone(from)
	rand.Shuffle(len(some), func(i, j int) { some[i], some[j] = some[j], some[i] })
	return some[:min(2+rand.IntN(2), len(some))]
}
