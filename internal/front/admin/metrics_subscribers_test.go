package admin

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/ring"
)

func TestTheSubscribersFurthestBehindHaveMetrics(t *testing.T) {
	s := sample()
	many := []ring.SubscriberStatus{{Name: "not measured"}}
	for i := range 2 * maxSubscriberSeries {
		many = append(many, ring.SubscriberStatus{Name: fmt.Sprint(i), Backlog: new(ring.Backlog)})
	}
	many = append(many, ring.SubscriberStatus{Name: "late", Backlog: &ring.Backlog{Lost: true}})
	s.Rings[0].Subscribers = append(many, s.Rings[0].Subscribers...)
	text := get(s, "/metrics")
	wantText(t, text,
		`mrpd_subscriber_backlog_messages{ring="11",subscriber="billing"} 2000`,
		`mrpd_subscriber_backlog_age_seconds{ring="11",subscriber="billing"} 60`,
		`mrpd_subscriber_retention_used_ratio{ring="11",subscriber="billing"} 0.5`,
		`mrpd_subscriber_lost{ring="11",subscriber="late"} 1`)
	if n := strings.Count(text, "\nmrpd_subscriber_lost{"); n != maxSubscriberSeries {
		t.Errorf("%d subscribers have metrics", n)
	}
}
