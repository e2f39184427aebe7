package harness

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/client"
)

const (
	window = 16 // a sender's unacknowledged messages
	// stride is how many new messages of each sender count as progress.
	stride = 4 * window
)

// A Load multicasts as fast as it is acknowledged, and follows the groups as it
// does. Its clients outwait any fault, so any error of theirs is a failure. The
// groups must be empty at first, and have no other senders.
//
// It owns a goroutine for each sender and one that follows. Close stops them.
type Load struct {
	groups  []uint32
	clients []*client.Client
	senders []*sender

	ctx      context.Context // ends at Close, or with the first failure as its cause
	fail     context.CancelCauseFunc
	stopping atomic.Bool
	sending  sync.WaitGroup
	reading  sync.WaitGroup

	mu       sync.Mutex
	followed []delivery
}

type sender struct {
	history     // its goroutine's alone until that ends
	sent, acked atomic.Int64
}

// StartLoad gives each node a client that starts there and may move to the
// others, with a pipelined sender for each group. The caller must call Close.
func StartLoad(nodes Endpoints, groups ...uint32) (*Load, error) {
	l := &Load{groups: groups}
	l.ctx, l.fail = context.WithCancelCause(context.Background())
	addrs := nodes.Addrs()
	for i := range addrs {
		c, err := client.New(client.Config{Addrs: slices.Concat(addrs[i:], addrs[:i]), GiveUpAfter: time.Hour})
		if err != nil {
			l.Close()
			return nil, err
		}
		l.clients = append(l.clients, c)
		for _, group := range groups {
			s, id := &sender{history: history{group: group}}, uint32(len(l.senders))
			l.senders = append(l.senders, s)
			l.sending.Go(func() {
				if err := l.send(c.Pipeline(group), s, id); err != nil {
					l.fail(fmt.Errorf("sender %d, after %d messages to group %d: %w", id, len(s.seqs), group, err))
				}
			})
		}
	}
	l.reading.Go(func() { l.fail(fmt.Errorf("following groups %v: %w", groups, l.follow())) })
	return l, nil
}

func (l *Load) send(pipeline *client.Pipeline, s *sender, id uint32) error {
	var pending []*client.Pending
	for {
		for len(pending) < window && !l.stopping.Load() {
			p, err := pipeline.Send(l.ctx, messageID{id, uint32(s.sent.Add(1) - 1)}.payload())
			if err != nil {
				return err
			}
			pending = append(pending, p)
		}
		if len(pending) == 0 {
			return nil
		}
		seq, err := pending[0].Wait(l.ctx)
		if err != nil {
			return err
		}
		pending, s.seqs = pending[1:], append(s.seqs, seq)
		s.acked.Add(1)
	}
}

// follow reads through every fault, so that Check also sees what was delivered
// at the time. It returns only an error.
func (l *Load) follow() error {
	for m, err := range l.clients[0].Deliver(client.Subscription{Groups: l.groups, Follow: true}).All(l.ctx) {
		if err != nil {
			return err
		}
		d, err := parse(m)
		if err != nil {
			return err
		}
		l.mu.Lock()
		l.followed = append(l.followed, d)
		l.mu.Unlock()
	}
	return errors.New("the reader ended")
}

// await is Eventually, but it gives up as soon as the load fails.
func (l *Load) await(ctx context.Context, check func() error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(l.ctx, func() { cancel(context.Cause(l.ctx)) })()
	if err := Eventually(ctx, check); err != nil {
		return err
	}
	return context.Cause(l.ctx)
}

// Progress waits until every sender has had messages acknowledged that it sent
// after the call, and they have been delivered.
func (l *Load) Progress(ctx context.Context) error {
	var goals []int64
	for _, s := range l.senders {
		goals = append(goals, s.sent.Load()+stride)
	}
	return l.reach(ctx, func(sender int) int64 { return goals[sender] })
}

// reach waits for each sender's goal of acknowledgements, and then for the
// follower to deliver as many messages as there are by then.
func (l *Load) reach(ctx context.Context, goal func(sender int) int64) error {
	var total int64
	err := l.await(ctx, func() error {
		total = 0
		for i, s := range l.senders {
			acked := s.acked.Load()
			if want := goal(i); acked < want {
				return fmt.Errorf("sender %d of group %d has %d of %d acknowledgements", i, s.group, acked, want)
			}
			total += acked
		}
		return nil
	})
	if err != nil {
		return err
	}
	return l.await(ctx, func() error {
		if n := len(l.deliveries()); int64(n) < total {
			return fmt.Errorf("the follower has delivered %d of %d acknowledged messages", n, total)
		}
		return nil
	})
}

func (l *Load) deliveries() []delivery {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.followed
}

// Stop sends no more, and waits until all that was sent is acknowledged and
// delivered. It returns the number of messages, and may be called again.
func (l *Load) Stop(ctx context.Context) (messages int, err error) {
	l.stopping.Store(true)
	stop := context.AfterFunc(ctx, func() { l.fail(context.Cause(ctx)) })
	l.sending.Wait()
	stop()
	err = l.reach(ctx, func(sender int) int64 { return l.senders[sender].sent.Load() })
	return len(l.deliveries()), err
}

// Check stops the load, and reads from each of learners: all the groups, and all
// but one. It fails unless every reading has exactly the acknowledged messages,
// under their acknowledged seqs, in each sender's order and in one merged order.
func (l *Load) Check(ctx context.Context, learners Endpoints) error {
	if _, err := l.Stop(ctx); err != nil {
		return err
	}
	var histories []history
	for _, s := range l.senders {
		histories = append(histories, s.history)
	}
	c, err := newChecker(histories, l.groups, l.deliveries())
	if err != nil {
		return err
	}
	for i, e := range learners {
		subscriptions := [][]uint32{l.groups}
		if n := len(l.groups); n > 1 {
			subscriptions = append(subscriptions, slices.Concat(l.groups[:i%n], l.groups[i%n+1:]))
		}
		for _, groups := range subscriptions {
			got, err := read(ctx, e, groups)
			if err == nil {
				err = c.check(groups, got)
			}
			if err != nil {
				return fmt.Errorf("groups %v on node %d: %w", groups, e.ID, err)
			}
		}
	}
	return nil
}

func read(ctx context.Context, e Endpoint, groups []uint32) ([]delivery, error) {
	c, err := client.New(client.Config{Addrs: []string{e.ClientAddr}, GiveUpAfter: time.Hour})
	if err != nil {
		return nil, err
	}
	defer c.Close()
	var all []delivery
	for m, err := range c.Deliver(client.Subscription{Groups: groups}).All(ctx) {
		if err != nil {
			return nil, err
		}
		d, err := parse(m)
		if err != nil {
			return nil, err
		}
		all = append(all, d)
	}
	return all, nil
}

// Close abandons what is unacknowledged, and frees the clients.
func (l *Load) Close() {
	l.fail(errors.New("the load is closed"))
	l.sending.Wait()
	l.reading.Wait()
	for _, c := range l.clients {
		_ = c.Close()
	}
}
