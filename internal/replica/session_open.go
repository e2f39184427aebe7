package replica

import (
	"context"
	"crypto/rand"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ring"
)

// clockTimeout bounds each of OpenSession's waits to hear where a ring has got to.
const clockTimeout = 500 * time.Millisecond

// OpenSession implements API.
//
// A session must end a life beyond the furthest of its service's rings, or that ring
// would refuse it. It should not end much further on, or it would count as far off.
func (h *Host) OpenSession(ctx context.Context, service string) (Session, error) {
	s, err := h.serviceNamed(service)
	if err != nil {
		return Session{}, err
	}
	distant := make([]merge.Slot, len(s.Partitions)) // zero for those that gave no answer
	var asking sync.WaitGroup
	if h.mustFetchOwners(s) {
		// With an old epoch, the session would be refused for good once a partition is removed.
		asking.Go(func() { h.fetchOwners(ctx, s, 0) })
	}
	for _, i := range s.IDs() {
		if _, err := h.cfg.Rings.Ring(s.Partitions[i].Ring); err != nil {
			asking.Go(func() { distant[i] = h.askClock(ctx, s, i, 0) })
		}
	}
	asking.Wait()
	// If no ring can say, this node's clock is the best guess.
	now, confirmed := h.slotTime(ctx, s, slices.Max(distant))
	if confirmed && h.cfg.Rings.Cluster().Level >= topology.Level2 {
		for i, slot := range distant {
			if farBehind := slot != 0 && slot+2*h.sessionSlots() < now; farBehind {
				asking.Go(func() { h.askClock(ctx, s, i, now-h.sessionSlots()) })
			}
		}
		asking.Wait()
	}
	session := Session{Expires: now + h.sessionSlots()}
	_, _ = rand.Read(session.ID[:]) // it cannot fail
	Seal(&session, h.cfg.ClusterID, h.knownOwners(s).table.Load().Epoch)
	return session, nil
}

func (h *Host) sessionSlots() merge.Slot {
	return merge.Slots(h.cfg.Rings.Cluster().Merge.Lambda, SessionLife)
}

// askClock returns the slot time of one of a partition's replicas, or zero if none
// answers. Unless reached is zero, it tells the replica that another ring has got there.
func (h *Host) askClock(ctx context.Context, s *topology.Service, partition int, reached merge.Slot) merge.Slot {
	ctx, cancel := context.WithTimeout(ctx, clockTimeout)
	defer cancel()
	request := newCall(opClock, s.Name, partition)
	if reached != 0 {
		request = wire.AppendUint(request, reached)
	}
	reply, err := h.callReplica(ctx, s, partition, clockTimeout, request)
	if err != nil {
		return 0
	}
	return merge.Slot(wire.NewReader(reply).Uint())
}

// serveClock answers askClock. It keeps a mere guess to itself, since the caller will
// have other rings catch up with the answer.
func (h *Host) serveClock(ctx context.Context, c call) ([]byte, error) {
	s, err := h.service(c.service, c.partition)
	if err != nil {
		return nil, because(fault.ErrUnavailable, err)
	}
	now, confirmed := h.slotTime(ctx, s, c.reached)
	if !confirmed {
		return nil, fault.New(fault.ErrUnavailable, "node %d cannot tell how far the rings of %s have got", h.cfg.Self, s.Name)
	}
	return wire.AppendUint(nil, now), nil
}

// slotTime estimates the slot that the furthest ring has reached. Unless told is zero,
// another node has just given it as its own estimate. The result is confirmed if it is
// within a session's life of what a ring has shown, and otherwise rests on a clock.
func (h *Host) slotTime(ctx context.Context, s *topology.Service, told merge.Slot) (now merge.Slot, confirmed bool) {
	known, clock := h.levelRings(told)
	if clock <= known+h.sessionSlots() {
		return clock, true
	}
	// An idle ring shows nothing, so either the rings are idle or this node's clock is fast.
	woke := h.wakeRings(ctx, s)
	if !woke && told == 0 {
		return clock, false
	}
	known, _ = h.levelRings(told)
	return known, true
}

// levelRings returns the furthest slot that this node knows a ring to have reached, which
// is at least told, and its own clock, which is at least that. It has services' rings
// that are far behind catch up, or sessions would be far off there.
func (h *Host) levelRings(told merge.Slot) (known, clock merge.Slot) {
	rings := h.cfg.Rings.Rings()
	known = told
	for _, r := range rings {
		known = max(known, r.Progress().Frontier)
	}
	least := known - min(known, h.sessionSlots())
	for _, r := range rings {
		if spec := r.Spec(); spec.Service != "" && r.Progress().Frontier < least {
			r.Ask(merge.Wait{Ring: spec.ID, Slot: least})
		}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.clock.Jump(h.now(), known)
	return known, max(h.clock.Clock(h.now()), merge.SlotAt(h.cfg.Rings.Cluster().Merge.Lambda, base.Wall(time.Now())))
}

// wakeRings brings the frontiers of a service's rings on this node up to their
// coordinators' clocks, and reports whether any of them answered.
func (h *Host) wakeRings(ctx context.Context, s *topology.Service) bool {
	// A node that has asked this one waits for clockTimeout in all.
	ctx, cancel := context.WithTimeout(ctx, clockTimeout*3/4)
	defer cancel()
	var waking sync.WaitGroup
	var woke atomic.Bool
	for _, r := range h.cfg.Rings.Rings() {
		if r.Spec().Service == s.Name {
			waking.Go(func() {
				if wakeRing(ctx, r) == nil {
					woke.Store(true)
				}
			})
		}
	}
	waking.Wait()
	return woke.Load()
}

// wakeRing asks a ring for one slot more than it has given up, which makes no clock jump.
// The coordinator's first answer may stop at an old horizon, but it has by then ordered
// an entry at its clock, for which the second Sync waits.
func wakeRing(ctx context.Context, r *ring.Ring) error {
	progress, err := r.Sync(ctx)
	if err != nil {
		return err
	}
	if err := r.Reach(ctx, merge.Wait{Ring: r.Spec().ID, Slot: progress.Frontier + 1}); err != nil {
		return err
	}
	_, err = r.Sync(ctx)
	return err
}
