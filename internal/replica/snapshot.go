package replica

import (
	"cmp"
	"context"
	"errors"
	"iter"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// A Part is read-only commands for one partition.
type Part struct {
	Partition int
	Commands  [][]byte
}

// highWater returns the highest revision that this node knows a replica of a service to have applied.
func (h *Host) highWater(service string) *base.HighWater[uint64] {
	w, ok := h.applied.Load(service)
	if !ok {
		w, _ = h.applied.LoadOrStore(service, new(base.HighWater[uint64]))
	}
	return w.(*base.HighWater[uint64])
}

// Head implements API.
func (h *Host) Head(ctx context.Context, service string, epoch uint64, partitions []int) (revision uint64, strict bool, _ error) {
	parts := emptyParts(partitions)
	s, err := h.checkParts(service, epoch, parts)
	if err != nil {
		return 0, false, err
	}
	strict = true
	for _, a := range h.readParts(ctx, s, epoch, When{}, parts) {
		if _, err := a.ofRead(); err != nil {
			return 0, false, err
		}
		if a.applied == 0 {
			return 0, false, ErrNoRevisions
		}
		revision, strict = max(revision, a.applied), strict && a.strict
	}
	return revision, strict, nil
}

func emptyParts(partitions []int) []Part {
	parts := make([]Part, len(partitions))
	for i, p := range partitions {
		parts[i].Partition = p
	}
	return parts
}

// ReadAt implements API.
func (h *Host) ReadAt(ctx context.Context, service string, epoch, revision uint64, parts []Part) ([]Results, error) {
	when := When{Through: max(revision, merge.FirstRevision)}
	s, err := h.checkParts(service, epoch, parts)
	if err == nil {
		err = h.checkReached(ctx, s, when.Through)
	}
	if err != nil {
		return nil, err
	}
	all := make([]Results, len(parts))
	for i, a := range h.readParts(ctx, s, epoch, when, parts) {
		if all[i], err = a.ofRead(); err != nil {
			return nil, err
		}
	}
	return all, nil
}

// checkParts returns the service of a valid read by revision.
func (h *Host) checkParts(service string, epoch uint64, parts []Part) (s *topology.Service, err error) {
	if len(parts) == 0 {
		return nil, invalid("the read names no partition")
	}
	for i := 0; err == nil && i < len(parts); i++ {
		if p := parts[i]; len(p.Commands) == 0 {
			s, err = h.checkRouted(service, epoch, p.Partition)
		} else {
			s, err = h.checkRead(service, epoch, p.Partition, p.Commands)
		}
	}
	return s, cmp.Or(err, h.cfg.Rings.Cluster().Level.Require(topology.Level2, "a read by revision"))
}

// checkReached refuses a revision that is in the future. Each that a caller can have been
// shown has been applied somewhere, so it is at or below the head of some partition. The
// rings thus skip no further than one of them has got already.
func (h *Host) checkReached(ctx context.Context, s *topology.Service, revision uint64) (failure error) {
	head := max(h.highWater(s.Name).Load(), merge.FirstRevision)
	if revision <= head {
		return nil
	}
	for _, a := range h.readParts(ctx, s, AnyEpoch, When{}, emptyParts(s.IDs())) {
		if head = max(head, a.applied); revision <= head {
			return nil
		}
		_, err := a.ofRead()
		failure = cmp.Or(failure, err)
	}
	return cmp.Or(failure, invalid("revision %d is in the future: the latest of %s is %d", revision, s.Name, head))
}

// readParts starts a read of each part, and yields the answers as they come, with their
// indexes. If ctx ends, the last is that failure. A part that this node's replica cannot
// serve gets a goroutine, which ends with the loop.
func (h *Host) readParts(ctx context.Context, s *topology.Service, routedBy uint64, when When, parts []Part) iter.Seq2[int, answer] {
	type indexed struct {
		index int
		answer
	}
	return func(yield func(int, answer) bool) {
		answered := make(chan indexed, len(parts))
		for i, part := range parts {
			done, err := func(a answer) { answered <- indexed{i, a} }, errElsewhere
			if r := h.runner(s.Name, part.Partition); r != nil {
				err = r.startRead(&Read{Commands: part.Commands, When: when, RoutedBy: routedBy}, done)
			}
			if errors.Is(err, errElsewhere) {
				calling, cancel := context.WithCancel(ctx)
				defer cancel()
				go func() { done(h.readElsewhere(calling, s, routedBy, when, part)) }()
			} else if err != nil {
				done(answer{failure: err})
			}
		}
		for range parts {
			select {
			case a := <-answered:
				if !yield(a.index, a.answer) {
					return
				}
			case <-ctx.Done():
				yield(0, answer{failure: ctx.Err()})
				return
			}
		}
	}
}

func (h *Host) readElsewhere(ctx context.Context, s *topology.Service, routedBy uint64, when When, part Part) answer {
	request := wire.AppendUints(newCall(opReadWhen, s.Name, part.Partition), when.Through, when.After, uint64(when.Wait))
	reply, err := h.callReplica(ctx, s, part.Partition, when.Wait+callTimeout, h.appendEpoch(executor.AppendList(request, part.Commands), routedBy))
	if err != nil {
		return answer{failure: err}
	}
	r := wire.NewReader(reply)
	applied, strict, epoch := r.Uint(), r.Bool(), readEpoch(r)
	a := decodeAnswer(r.Rest())
	if a.failure == nil {
		a.applied, a.strict, a.epoch = applied, strict, epoch
		h.highWater(s.Name).Raise(applied)
	}
	return a
}

// serveReadWhen answers readElsewhere.
func (r *runner) serveReadWhen(ctx context.Context, c call) ([]byte, error) {
	a := r.read(ctx, &Read{Commands: c.list, When: c.when, RoutedBy: c.routedBy})
	return a.append(a.epoch.append(wire.AppendBool(wire.AppendUint(nil, a.applied), a.strict)))
}
