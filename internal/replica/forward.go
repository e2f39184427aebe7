package replica

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

const (
	callTimeout    = 2 * time.Second // before another replica is tried
	proposeTimeout = 5 * time.Second // longer than a ring takes to give up
	maxForwarded   = 48 << 20        // bytes that wait for one ring
	forwardBytes   = 4 << 20         // in one call, unless a request is larger
)

// A remote is how this node reaches a ring, or its partition, through other nodes. Its
// requests go one call at a time, which keeps their order and makes batches of them.
type remote struct {
	replica, proposer atomic.Uint32 // which to try first: the last that answered

	// Under Host.mu.
	queue   []proposal
	bytes   int
	sending bool
}

type proposal struct {
	message []byte
	done    func(paxos.Verdict, error)
}

func (p proposal) size() int { return waiterBytes + len(p.message) }

// remote is called under h.mu.
func (h *Host) remote(id topology.RingID) *remote {
	if h.remotes[id] == nil {
		h.remotes[id] = new(remote)
		h.remotes[id].replica.Store(uint32(h.cfg.Self)) // which spreads the nodes over the replicas
	}
	return h.remotes[id]
}

// callReplica sends a call that is safe to repeat to one replica after another. It goes
// round again for as long as some of them are slow, rather than refusing.
func (h *Host) callReplica(ctx context.Context, s *topology.Service, partition int, timeout time.Duration, request []byte) (reply []byte, err error) {
	part := &s.Partitions[partition]
	h.mu.Lock()
	first := &h.remote(part.Ring).replica
	h.mu.Unlock()
	for slow := true; slow; {
		slow = false
		reply, err = h.callAny(ctx, part.Replicas, first, timeout, request, func(err error) bool {
			slow = slow || errors.Is(err, context.DeadlineExceeded)
			return true
		})
		if ctx.Err() != nil && err != nil {
			return nil, ctx.Err()
		}
		if err == nil || h.ctx.Err() != nil {
			break
		}
	}
	if err != nil {
		err = fault.New(fault.ErrUnavailable, "no replica of %s answers: %v", partitionName(s.Name, partition), err)
	}
	return reply, err
}

// callAny tries each of the other nodes at most once, while goOn allows.
func (h *Host) callAny(ctx context.Context, nodes []topology.NodeID, first *atomic.Uint32, timeout time.Duration, request []byte, goOn func(error) bool) (reply []byte, err error) {
	err = fault.New(fault.ErrUnavailable, "no other node has that role")
	start := int(first.Load())
	for n := 0; n < len(nodes) && ctx.Err() == nil; n++ {
		i := (start + n) % len(nodes)
		if nodes[i] == h.cfg.Self {
			continue
		}
		attempt, cancel := context.WithTimeout(ctx, timeout)
		reply, err = h.call(attempt, nodes[i], request)
		if cancel(); err == nil {
			first.Store(uint32(i))
			break
		}
		if first.Store(uint32(i + 1)); !goOn(err) {
			break
		}
	}
	return reply, err
}

// forward queues a message for a ring that this node cannot propose to.
func (h *Host) forward(id topology.RingID, p proposal) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	r := h.remote(id)
	switch {
	case h.ctx.Err() != nil:
		return h.stopping()
	case r.bytes > 0 && r.bytes+p.size() > maxForwarded:
		return fault.New(fault.ErrOverloaded, "ring %d: its queue on this node is full", id)
	}
	if r.queue, r.bytes = append(r.queue, p), r.bytes+p.size(); !r.sending {
		r.sending = true
		h.wg.Go(func() {
			for batch := h.takeBatch(r); len(batch) > 0; batch = h.takeBatch(r) {
				h.sendBatch(id, r, batch)
			}
		})
	}
	return nil
}

func (h *Host) takeBatch(r *remote) []proposal {
	h.mu.Lock()
	defer h.mu.Unlock()
	n, size := 0, 0
	for ; n < min(len(r.queue), executor.MaxCommands) && (n == 0 || size+r.queue[n].size() <= forwardBytes); n++ {
		size += r.queue[n].size()
	}
	batch := slices.Clone(r.queue[:n])
	r.queue, r.bytes, r.sending = slices.Delete(r.queue, 0, n), r.bytes-size, n > 0
	return batch
}

func (h *Host) sendBatch(id topology.RingID, r *remote, batch []proposal) {
	request := wire.AppendUint(wire.AppendUint(newCall(opPropose, "", 0), id), len(batch))
	for _, p := range batch {
		request = wire.AppendBytes(request, p.message)
	}
	refused := func(err error) bool {
		return errors.Is(err, fault.ErrUnavailable) || errors.Is(err, fault.ErrOverloaded)
	}
	var proposers []topology.NodeID // none, if the ring has been removed meanwhile
	if spec := h.cfg.Rings.Cluster().Ring(id); spec != nil {
		proposers = spec.Proposers
	}
	reply, failure := h.callAny(h.ctx, proposers, &r.proposer, proposeTimeout, request, refused)
	in := wire.NewReader(reply)
	for _, p := range batch {
		err := failure
		if err == nil {
			if err = readError(in); in.Err() != nil {
				err = because(fault.ErrOutcomeUnknown, in.Err())
			}
		}
		p.done(paxos.Verdict{}, err)
	}
}
