// Package servertest runs Thrift fronts over groups kept in memory, for tests
// that need to choose exactly what fails and when.
package servertest

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/group"
)

// Groups is a server.Groups with one log for all groups. A cursor is "c" and an
// index into it.
type Groups struct {
	ClusterID string
	Cluster   *topology.Cluster

	mu          sync.Mutex
	log         []group.Message
	trimmed     int
	seqs        map[topology.RingID]uint64
	senders     map[string][]run
	subscribers map[string]int
	grown       chan struct{}
	polling     int
	intercept   Interceptor
}

// A run is a batch that a sender has had ordered.
type run struct{ number, count, seq uint64 }

// An Interceptor stands in for Groups.Multicast. It may call order, at any time.
type Interceptor func(m group.Multicast, order func() group.Result) (group.Pending, error)

// NewGroups returns empty groups for the default cluster.
func NewGroups() *Groups {
	return &Groups{
		ClusterID: "test", Cluster: topology.Dev(), seqs: map[topology.RingID]uint64{}, senders: map[string][]run{},
		subscribers: map[string]int{}, grown: make(chan struct{}),
	}
}

// Resolved returns a Pending that already has its result.
func Resolved(r group.Result) group.Pending {
	done := make(chan group.Result, 1)
	done <- r
	return done
}

// Intercept routes later multicasts through f, or with nil stops that.
func (g *Groups) Intercept(f Interceptor) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.intercept = f
}

// Log returns every message, in order.
func (g *Groups) Log() []string {
	g.mu.Lock()
	defer g.mu.Unlock()
	var all []string
	for _, m := range g.log {
		all = append(all, string(m.Data))
	}
	return all
}

// Polling returns how many calls of Deliver are waiting.
func (g *Groups) Polling() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.polling
}

// Trim makes the first n messages unreadable.
func (g *Groups) Trim(n int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.trimmed = n
}

// Forget drops the last n batches of every sender from the duplicate filter.
func (g *Groups) Forget(n int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for name, runs := range g.senders {
		g.senders[name] = runs[:max(len(runs)-n, 0)]
	}
}

func (g *Groups) check(groups ...topology.RingID) error {
	for _, id := range groups {
		if r := g.Cluster.Ring(id); r == nil || r.Service != "" {
			return fault.New(fault.ErrInvalid, "unknown group %d", id)
		}
	}
	return nil
}

// Multicast implements server.Groups.
func (g *Groups) Multicast(m group.Multicast) (group.Pending, error) {
	if err := g.check(m.Group); err != nil {
		return nil, err
	}
	for _, data := range m.Messages {
		if len(data) > g.Cluster.Limits.Message {
			return nil, fault.New(fault.ErrInvalid, "a message is over the limit of %d bytes", g.Cluster.Limits.Message)
		}
	}
	g.mu.Lock()
	intercept := g.intercept
	g.mu.Unlock()
	if intercept != nil {
		return intercept(m, func() group.Result { return g.order(m) })
	}
	return Resolved(g.order(m)), nil
}

func (g *Groups) order(m group.Multicast) group.Result {
	g.mu.Lock()
	defer g.mu.Unlock()
	this := run{m.Number, uint64(len(m.Messages)), g.seqs[m.Group] + 1}
	if m.Sender != "" {
		name, expected := fmt.Sprint(m.Group, "/", m.Sender), uint64(1)
		runs := g.senders[name]
		for _, r := range runs {
			if r.number == this.number && r.count == this.count {
				return group.Result{Receipt: group.Receipt{Seq: r.seq, Duplicate: true}}
			}
			expected = r.number + r.count
		}
		if m.Number != expected {
			return group.Result{Err: &fault.OutOfOrder{Group: uint32(m.Group), Expected: expected}}
		}
		g.senders[name] = append(runs[max(len(runs)-31, 0):], this)
	}
	for _, data := range m.Messages {
		g.seqs[m.Group]++
		g.log = append(g.log, group.Message{Group: m.Group, Seq: g.seqs[m.Group], Cursor: cursor(len(g.log) + 1), Data: data})
	}
	close(g.grown)
	g.grown = make(chan struct{})
	return group.Result{Receipt: group.Receipt{Seq: this.seq}}
}

func cursor(index int) string { return "c" + strconv.Itoa(index) }

func (g *Groups) index(cursor string, otherwise int) (int, error) {
	if cursor == "" {
		return otherwise, nil
	}
	i, err := strconv.Atoi(strings.TrimPrefix(cursor, "c"))
	if err != nil || i < 0 || i > len(g.log) {
		return 0, fault.New(fault.ErrInvalid, "bad cursor %q", cursor)
	}
	return i, nil
}

// Deliver implements server.Groups.
func (g *Groups) Deliver(ctx context.Context, d group.Deliver) (group.Page, error) {
	if err := g.check(d.Groups...); err != nil {
		return group.Page{}, err
	}
	timeout := time.After(d.Wait)
	g.mu.Lock()
	defer g.mu.Unlock()
	for expired := false; ctx.Err() == nil; {
		page, err := g.page(d)
		if err != nil || len(page.Messages) > 0 || page.Done || expired {
			return page, err
		}
		grown := g.grown
		g.polling++
		g.mu.Unlock()
		select {
		case <-grown:
		case <-timeout:
			expired = true
		case <-ctx.Done():
		}
		g.mu.Lock()
		g.polling--
	}
	return group.Page{}, ctx.Err()
}

func (g *Groups) page(d group.Deliver) (group.Page, error) {
	start, subscribed := g.subscribers[d.Subscriber]
	if !subscribed {
		start = g.trimmed
	}
	at, err := g.index(d.Cursor, start)
	if err != nil {
		return group.Page{}, err
	}
	if at < g.trimmed {
		return group.Page{}, &fault.Trimmed{Group: uint32(g.log[at].Group), Oldest: cursor(g.trimmed)}
	}
	end, err := g.index(d.Until, len(g.log))
	var page group.Page
	for size := 0; at < end && size < group.MaxBatchBytes && len(page.Messages) < 1000; at++ {
		if m := g.log[at]; slices.Contains(d.Groups, m.Group) {
			page.Messages, size = append(page.Messages, m), size+len(m.Data)
		}
	}
	page.Cursor, page.Done = cursor(at), d.Until != "" && at >= end
	return page, err
}

// End implements server.Groups.
func (g *Groups) End(_ context.Context, groups []topology.RingID) (string, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return cursor(len(g.log)), g.check(groups...)
}

// Acknowledge implements server.Groups.
func (g *Groups) Acknowledge(_ context.Context, subscriber string, groups []topology.RingID, cursor string) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	at, err := g.index(cursor, g.trimmed)
	if err != nil {
		return err
	}
	g.subscribers[subscriber] = max(g.subscribers[subscriber], at)
	return g.check(groups...)
}

// Unsubscribe implements server.Groups.
func (g *Groups) Unsubscribe(_ context.Context, subscriber string, groups []topology.RingID) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.subscribers, subscriber)
	return g.check(groups...)
}

// CursorAfter implements server.Groups.
func (g *Groups) CursorAfter(_ context.Context, _ group.Deliver, id topology.RingID, seq uint64) (string, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	i := slices.IndexFunc(g.log, func(m group.Message) bool { return m.Group == id && m.Seq == seq })
	if i < 0 {
		return "", fault.New(fault.ErrInvalid, "group %d has no message %d", id, seq)
	}
	return g.log[i].Cursor, nil
}
