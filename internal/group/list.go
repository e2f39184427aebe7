package group

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/internal/subscription"
)

const (
	// warnAt is the share of its retention at which an unread message becomes a problem.
	warnAt = 0.75
	// measureFor bounds how long a status waits for logs. The next goes on where it stopped.
	measureFor = 250 * time.Millisecond
)

// A Subscriber is a name that the cluster keeps a cursor for.
type Subscriber struct {
	Name            string
	Groups          []topology.RingID // its subscription's, or else those in which it has acknowledged
	Cursor          string            // where a reader of those starts
	HasSubscription bool
	Backlog         ring.Backlog // over all its groups
}

// Subscribers returns every subscriber by name, or only the one named. It leaves out the groups
// that this node is not a member of or cannot sync, and names them.
func (s *Service) Subscribers(ctx context.Context, only string) (all []Subscriber, unseen []topology.RingID, _ error) {
	if only != "" {
		if err := checkSubscriber(only); err != nil {
			return nil, nil, err
		}
	}
	var seen []*ring.Ring
	rings, names := s.plainRings(ctx).all, map[string]bool{}
	for i, err := range syncEach(ctx, rings) {
		if err != nil && rings[i].ID() == subscription.Home(s.host.Cluster()) {
			return nil, nil, err
		}
		if err != nil {
			continue
		}
		seen = append(seen, rings[i])
		held := rings[i].Names()
		for _, name := range slices.AppendSeq(slices.Collect(maps.Keys(held.Subscribers)), maps.Keys(held.Subscriptions)) {
			if only == "" || name == only {
				names[name] = true
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		sub, exists, err := s.describe(ctx, name, seen)
		if err != nil {
			return nil, nil, err
		}
		if exists {
			all = append(all, sub)
		}
	}
	ids := plainRings{all: seen}.IDs()
	return all, slices.DeleteFunc(s.plainIDs(), func(id topology.RingID) bool { return slices.Contains(ids, id) }), nil
}

func (s *Service) describe(ctx context.Context, name string, seen []*ring.Ring) (_ Subscriber, exists bool, _ error) {
	sc, err := s.knownScope(ctx, name, seen)
	if err != nil {
		return Subscriber{}, false, err
	}
	sub := Subscriber{Name: name, Groups: sc.groups(), Cursor: s.format(sc.at), HasSubscription: sc.view != nil}
	for _, r := range sc.rings {
		if !slices.Contains(seen, r) {
			continue
		}
		b, err := s.backlog(ctx, sc, sc.at, r, r.Progress())
		if err != nil {
			return Subscriber{}, false, err
		}
		sub.Backlog = sub.Backlog.Plus(b)
	}
	return sub, sc.exists, nil
}

// Measure gives the subscribers in a status their backlogs, by what this node has learned. It
// returns a problem for each ring whose retention has dropped unread messages, or soon will.
func (s *Service) Measure(rings []ring.Status) (problems []string) {
	ctx, cancel := context.WithTimeout(context.Background(), measureFor)
	defer cancel()
	for _, status := range rings {
		r, err := s.host.Ring(status.ID)
		if err != nil {
			continue // it has just been closed
		}
		var lost, near []string
		for i := range status.Subscribers {
			sub := &status.Subscribers[i]
			sub.Backlog = s.measure(ctx, sub.Name, r)
			switch b := sub.Backlog; {
			case b == nil:
			case b.Lost:
				lost = append(lost, sub.Name)
			case b.RetentionUsed >= warnAt:
				near = append(near, sub.Name)
			}
		}
		if len(lost) > 0 {
			problems = append(problems, fmt.Sprintf("ring %d: retention has dropped messages unread by %s; see `mrpd subscriber list`", r.ID(), someOf(lost)))
		}
		if len(near) > 0 {
			problems = append(problems, fmt.Sprintf("ring %d: retention is about to drop messages unread by %s; see `mrpd subscriber list`", r.ID(), someOf(near)))
		}
	}
	return problems
}

// measure returns a subscriber's backlog in one ring, or nil if that cannot be had.
func (s *Service) measure(ctx context.Context, name string, r *ring.Ring) *ring.Backlog {
	sc, err := s.knownScope(ctx, name, []*ring.Ring{r})
	if err != nil {
		return nil
	}
	b, err := s.backlog(ctx, sc, sc.at, r, r.Progress())
	if err != nil {
		return nil
	}
	return &b
}

func someOf(subscribers []string) string {
	if len(subscribers) == 1 {
		return fmt.Sprintf("subscriber %q", subscribers[0])
	}
	return fmt.Sprintf("%d subscribers, such as %q", len(subscribers), subscribers[0])
}
