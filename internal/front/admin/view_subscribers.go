package admin

import (
	"cmp"
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ring"
)

const maxSubscribers = 100 // on the page

// A subscriberView is a named subscriber of one group.
type subscriberView struct {
	Name     string
	Group    topology.RingID
	Measured bool // if not, the Backlog is zero
	ring.Backlog
}

// subscriberViews returns the subscribers of this node's groups that are furthest behind, and how
// many more there are.
func (s *State) subscriberViews() (views []subscriberView, more int) {
	for _, r := range s.Rings {
		for _, u := range r.Subscribers {
			views = append(views, subscriberView{u.Name, r.ID, u.Backlog != nil, *cmp.Or(u.Backlog, new(ring.Backlog))})
		}
	}
	slices.SortStableFunc(views, func(a, b subscriberView) int {
		return cmp.Or(cmp.Compare(b.danger(), a.danger()), cmp.Compare(b.Messages, a.Messages))
	})
	shown := min(len(views), maxSubscribers)
	return views[:shown], len(views) - shown
}

// danger is how near retention is to what the subscriber has not read, and above 1 if it has passed that.
func (v *subscriberView) danger() float64 {
	if v.Lost {
		return 2
	}
	return v.RetentionUsed
}
