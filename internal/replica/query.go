package replica

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// Followers of a busy replica take turns, so that together they read about once every
// followGap. Each still reads once every maxFollowGap.
const (
	followGap    = 100 * time.Microsecond
	maxFollowGap = 250 * time.Millisecond
)

// Fetch implements API.
func (h *Host) Fetch(ctx context.Context, service string, partition int, s Session, number uint64) (Results, error) {
	spec, err := h.serviceNamed(service)
	if err != nil {
		return nil, err
	}
	if mayBeRemoved := spec.Generation > 0 && !spec.Has(partition); mayBeRemoved {
		return nil, fault.New(fault.ErrOutcomeUnknown, "%s has no partition %d now; submit the request again", service, partition)
	}
	if err := h.checkNamed(spec, 0, partition); err != nil {
		return nil, err
	}
	if s.Expires == 0 || number == 0 {
		return nil, invalid("a fetch needs a session and a request's number")
	}
	if _, err := OpenedIn(s, h.cfg.ClusterID); err != nil {
		return nil, err
	}
	a := h.fetch(ctx, spec, partition, Key{Session: s, Number: number})
	if a.failure != nil {
		return nil, because(fault.ErrOutcomeUnknown, a.failure)
	}
	return a.results, a.err
}

// ask gets an answer from this node's replica of a partition, or else from another's.
func (h *Host) ask(ctx context.Context, s *topology.Service, partition int, wait time.Duration, local func(*runner) answer, call func() []byte) answer {
	if r := h.runner(s.Name, partition); r != nil {
		if a := local(r); !errors.Is(a.failure, errElsewhere) {
			return a
		}
	}
	reply, err := h.callReplica(ctx, s, partition, wait+callTimeout, call())
	if err != nil {
		return answer{failure: err}
	}
	return decodeAnswer(reply)
}

func (h *Host) fetch(ctx context.Context, s *topology.Service, partition int, key Key) answer {
	return h.ask(ctx, s, partition, 0,
		func(r *runner) answer { return r.fetch(ctx, key) },
		func() []byte { return key.Append(newCall(opFetch, s.Name, partition)) })
}

func (r *runner) fetch(ctx context.Context, key Key) answer {
	answered := make(chan answer, 1)
	if err := r.waiters.addFetch(key, answered); err != nil {
		return answer{failure: err}
	}
	defer r.waiters.removeFetch(key, answered)
	r.post(func(c *Core) {
		if found, results, err := c.Lookup(key); found {
			r.waiters.found(key, answer{results: results, err: err})
		}
	})
	return awaitAnswer(ctx, answered)
}

func awaitAnswer(ctx context.Context, answered <-chan answer) answer {
	select {
	case a := <-answered:
		return a
	case <-ctx.Done():
		return answer{failure: ctx.Err()}
	}
}

// checkRouted returns the service of a read, having checked its epoch and its partition.
func (h *Host) checkRouted(service string, epoch uint64, partition int) (*topology.Service, error) {
	s, err := h.serviceNamed(service)
	if err == nil && epoch != 0 && epoch != AnyEpoch {
		err = h.cfg.Rings.Cluster().Level.Require(topology.Level2, "a later table of owners")
	}
	if err != nil {
		return nil, err
	}
	return s, h.checkNamed(s, epoch, partition)
}

// checkRead returns the service of a valid read.
func (h *Host) checkRead(service string, epoch uint64, partition int, commands [][]byte) (*topology.Service, error) {
	s, err := h.checkRouted(service, epoch, partition)
	if err != nil {
		return nil, err
	}
	return s, (&Request{Partitions: []int{partition}, Commands: commands}).Check(s, h.cfg.Rings.Cluster().Limits)
}

// ofRead returns the answer to a read, which is always safe to repeat.
func (a answer) ofRead() (Results, error) {
	switch {
	case a.failure == nil:
		return a.results, a.err
	case errors.Is(a.failure, fault.ErrOverloaded):
		return nil, a.failure
	}
	return nil, because(fault.ErrUnavailable, a.failure)
}

// Read implements API.
func (h *Host) Read(ctx context.Context, service string, epoch uint64, partition int, commands [][]byte) (Results, error) {
	s, err := h.checkRead(service, epoch, partition, commands)
	if err != nil {
		return nil, err
	}
	return h.ask(ctx, s, partition, 0,
		func(r *runner) answer { return r.read(ctx, &Read{Commands: commands, RoutedBy: epoch}) },
		func() []byte {
			return h.appendEpoch(executor.AppendList(newCall(opRead, service, partition), commands), epoch)
		}).ofRead()
}

// startRead has done called with the answer to a read, unless it returns an error. done runs
// under the lock of the waiters.
func (r *runner) startRead(read *Read, done func(answer)) error {
	if err := r.waiters.addRead(read, done); err != nil {
		return err
	}
	r.mu.Lock()
	r.inbox.reads = append(r.inbox.reads, read)
	r.mu.Unlock()
	r.nudge()
	return nil
}

func (r *runner) read(ctx context.Context, read *Read) answer {
	answered := make(chan answer, 1)
	if err := r.startRead(read, func(a answer) { answered <- a }); err != nil {
		return answer{failure: err}
	}
	return awaitAnswer(ctx, answered)
}

// Follow implements API.
func (h *Host) Follow(ctx context.Context, service string, epoch uint64, partition int, command, stale []byte, wait time.Duration) ([]byte, error) {
	s, err := h.checkRead(service, epoch, partition, [][]byte{command})
	if err != nil {
		return nil, err
	}
	wait = max(wait, 0)
	results, err := h.ask(ctx, s, partition, wait,
		func(r *runner) answer { return r.follow(ctx, epoch, command, stale, wait) },
		func() []byte {
			call := wire.AppendBytes(wire.AppendBytes(newCall(opFollow, service, partition), command), stale)
			return h.appendEpoch(wire.AppendUint(call, uint64(wait)), epoch)
		}).ofRead()
	if err != nil {
		return nil, err
	}
	if len(results) != 1 {
		return nil, fault.New(fault.ErrUnavailable, "a replica gave %d results for one command", len(results))
	}
	return results[0], nil
}

func (r *runner) follow(ctx context.Context, epoch uint64, command, stale []byte, wait time.Duration) answer {
	r.followers.Add(1)
	defer r.followers.Add(-1)
	polling, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	for commands := [][]byte{command}; ; {
		changed, began := r.waiters.nextChange(), time.Now()
		a := r.read(ctx, &Read{Commands: commands, RoutedBy: epoch})
		if a.results == nil || !bytes.Equal(a.results[0], stale) {
			return a
		}
		base.Woken(polling, changed)
		gap := min(time.Duration(r.followers.Load())*followGap, maxFollowGap)
		if !base.Woken(polling, time.After(gap-time.Since(began))) {
			a.failure = ctx.Err()
			return a
		}
	}
}
