package admin

import (
	"cmp"
	"slices"

	"github.com/mrpd/mrpd/internal/ring"
)

// maxSubscriberSeries bounds the subscribers of a ring that have metrics, since clients make them.
const maxSubscriberSeries = 64

// collectSubscribers gives the backlogs of a ring's subscribers, or of those furthest behind.
func collectSubscribers(m scope, all []ring.SubscriberStatus) {
	measured := slices.DeleteFunc(slices.Clone(all), func(s ring.SubscriberStatus) bool { return s.Backlog == nil })
	behind := func(s ring.SubscriberStatus) uint64 {
		if s.Backlog.Lost {
			return s.Backlog.Messages + 1 // it is before all that is kept
		}
		return s.Backlog.Messages
	}
	slices.SortStableFunc(measured, func(a, b ring.SubscriberStatus) int { return cmp.Compare(behind(b), behind(a)) })
	for _, s := range measured[:min(len(measured), maxSubscriberSeries)] {
		m, b := m.with("subscriber", s.Name), s.Backlog
		m.gauge("subscriber_backlog_messages", "Messages kept that a subscriber has not acknowledged.", float64(b.Messages))
		m.gauge("subscriber_backlog_age_seconds", "Age of the oldest of them.", b.Age.Seconds())
		m.gauge("subscriber_retention_used_ratio", "How near the oldest is to the ring's limit of time or size, from 0 to 1.", b.RetentionUsed)
		m.flag("subscriber_lost", "Whether retention has dropped messages that a subscriber has not acknowledged.", b.Lost)
	}
}
