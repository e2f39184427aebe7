package server

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/thrift/uringpaxos"
)

const (
	proposeTimeout = 3 * time.Second
	undecided      = -1
	retryPause     = 10 * time.Millisecond
)

// URingPaxosPorts returns the ports on which URingPaxos's clients look for a
// node's proposer and learner. Pass a listener on each to ServeURingPaxos.
func URingPaxosPorts(id topology.NodeID) ([]int, error) {
	const proposer, learner = 9080, 9090
	if id > math.MaxUint16-learner {
		return nil, fmt.Errorf("node %d has no URingPaxos ports: %d + its id is not a port", id, learner)
	}
	return []int{proposer + int(id), learner + int(id)}, nil
}

// uringService is the service of uringpaxos.thrift.
type uringService struct {
	s          *Server
	subscriber string

	// The shared queue: one page, and the cursor after it. Callers fetch without
	// the lock, and a page counts only if no other has been queued meanwhile.
	mu     sync.Mutex
	queue  []group.Message
	cursor string
	pages  uint64
}

func newURingService(s *Server) *uringService {
	return &uringService{s: s, subscriber: fmt.Sprintf("uringpaxos-%d", s.cfg.NodeID)}
}

// rings returns the plain rings in which the node has a role, by rising id.
func (u *uringService) rings(role func(*topology.Ring, topology.NodeID) bool) (ids []topology.RingID) {
	rings := u.s.cfg.cluster().Rings
	for i := range rings {
		if r := &rings[i]; r.Service == "" && role(r, u.s.cfg.NodeID) {
			ids = append(ids, r.ID)
		}
	}
	return ids
}

// learns returns the rings that the shared queue may hold.
func (u *uringService) learns() []topology.RingID { return u.rings((*topology.Ring).IsLearner) }

// passing reports whether err had no effect and may not recur.
func passing(err error) bool {
	return errors.Is(err, fault.ErrOverloaded) || errors.Is(err, fault.ErrUnavailable)
}

// lasting reports whether a retry on this node would meet err again.
func lasting(err error) bool {
	return errors.Is(err, fault.ErrInvalid) || errors.Is(err, fault.ErrWrongNode)
}

// submit queues v. It returns nil for a skip. These clients do not retry, so at a
// full queue it waits, as the reader, which keeps their order and slows them down.
func (u *uringService) submit(k *call, v *uringpaxos.Value, deadline time.Time) (group.Pending, error) {
	proposes := u.rings((*topology.Ring).IsProposer)
	switch {
	case v == nil:
		return nil, errors.New("the call has no value")
	case v.IsSetControl():
		return u.control(k, v.Control, deadline)
	case len(proposes) == 0:
		return nil, fmt.Errorf("node %d is not a proposer of any plain ring", u.s.cfg.NodeID)
	case v.GetSkip():
		return nil, nil
	}
	for {
		pending, err := k.roles.Groups.Multicast(group.Multicast{Group: proposes[0], Messages: [][]byte{v.Cmd}})
		if !passing(err) || time.Now().After(deadline) || base.Sleep(k.conn.polls, retryPause) != nil {
			return pending, err
		}
	}
}

func (u *uringService) Propose(ctx context.Context, v *uringpaxos.Value) (int64, error) {
	k, deadline := callOf(ctx), time.Now().Add(proposeTimeout)
	pending, err := u.submit(k, v, deadline)
	switch {
	case passing(err):
		return undecided, nil
	case err != nil:
		return 0, k.refuse(err)
	case pending == nil:
		return 0, nil
	}
	k.yield()
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	select {
	case r := <-pending:
		if errors.Is(r.Err, fault.ErrInvalid) {
			return 0, k.refuse(r.Err)
		}
		if r.Err == nil {
			return int64(r.Seq), nil
		}
	case <-ctx.Done():
	}
	return undecided, nil
}

func (u *uringService) NbPropose(ctx context.Context, v *uringpaxos.Value) error {
	k := callOf(ctx)
	pending, err := u.submit(k, v, time.Now().Add(proposeTimeout))
	if err != nil {
		return k.refuse(err)
	}
	if pending != nil {
		// The node's queue bounds these goroutines, and Shutdown waits for them.
		u.s.work.Go(func() {
			select {
			case r := <-pending:
				if r.Err != nil {
					u.s.log.warn("a value from nb_propose may be lost", "error", r.Err.Error())
				}
			case <-u.s.aborted.Done():
			}
		})
	}
	return nil
}

func (u *uringService) NbDeliver(ctx context.Context) (*uringpaxos.Decision, error) {
	return u.Deliver(ctx, 0)
}

func (u *uringService) Deliver(ctx context.Context, timeout int32) (*uringpaxos.Decision, error) {
	k, deadline := callOf(ctx), time.Now().Add(time.Duration(timeout)*time.Millisecond)
	if err := u.checkLearner(); err != nil {
		return nil, k.refuse(err)
	}
	k.yield()
	k.awaitTurn()
	if timeout > 0 {
		ctx = k.conn.polls
	}
	// A caller that has gone must not take a decision with it.
	for fetched := false; ctx.Err() == nil; {
		u.mu.Lock()
		if len(u.queue) > 0 {
			m := u.queue[0]
			if k.hold(len(m.Data)) {
				u.queue[0] = group.Message{}
				u.queue = u.queue[1:]
				u.mu.Unlock()
				return &uringpaxos.Decision{Ring: int32(m.Group), Instance: int64(m.Seq), Value: &uringpaxos.Value{Cmd: m.Data}}, nil
			}
			u.mu.Unlock()
			if time.Now().After(deadline) {
				break
			}
			_ = base.Sleep(ctx, retryPause)
			continue
		}
		cursor, pages := u.cursor, u.pages
		u.mu.Unlock()
		if fetched && time.Now().After(deadline) {
			break
		}
		found, err := u.fetch(ctx, k.roles, cursor, pages, min(max(time.Until(deadline), 0), group.MaxWait))
		if err != nil {
			return nil, k.refuse(err)
		}
		fetched = !found // others may empty a page first; that is not the end of the queue
	}
	return new(uringpaxos.Decision), nil
}

// fetch refills the queue from cursor, and reports whether there were messages.
func (u *uringService) fetch(ctx context.Context, roles Roles, cursor string, pages uint64, wait time.Duration) (bool, error) {
	page, err := u.page(ctx, roles, group.Deliver{Cursor: cursor, MaxMessages: 1024, MaxBytes: 256 << 10, Wait: wait})
	trimmed, gap := errors.AsType[*fault.Trimmed](err)
	switch {
	case gap: // one caller hears of it, and the queue goes on
		page = group.Page{Cursor: trimmed.Oldest}
	case lasting(err):
		return false, err
	case err != nil:
		_ = base.Sleep(ctx, min(wait, retryPause))
		return false, nil
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.pages != pages {
		return true, nil
	}
	u.queue, u.cursor = page.Messages, page.Cursor
	if gap || len(page.Messages) > 0 {
		u.pages++
	}
	return len(page.Messages) > 0, err
}

func (u *uringService) Safe(ctx context.Context, ring int32, instance int64) error {
	k, learns := callOf(ctx), u.learns()
	if !slices.Contains(learns, topology.RingID(ring)) {
		return k.refuse(fmt.Errorf("node %d is not a learner of a plain ring %d", u.s.cfg.NodeID, ring))
	}
	if instance < 0 {
		return k.refuse(fmt.Errorf("instance %d is negative", instance))
	}
	k.yield()
	u.mu.Lock()
	reader := group.Deliver{Groups: learns, Cursor: u.cursor, Subscriber: u.subscriber}
	u.mu.Unlock()
	cursor, err := k.roles.Groups.CursorAfter(ctx, reader, topology.RingID(ring), uint64(instance))
	if err == nil {
		err = u.acknowledge(ctx, k.roles.Groups, cursor)
	}
	if err != nil {
		return k.refuse(err)
	}
	return nil
}
