package sim

import (
	"fmt"
	"iter"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/subscription"
)

// It runs an eighth as many seeds as TestSeeds.
func TestSeedsOfSubscriptions(t *testing.T) {
	s := Subscriptions()
	s.Trace = traceOutput()
	counts := runSeeds(t, (*seedCount+7)/8, func(seed uint64) (Report, error) {
		report, err := Run(seed, s)
		if err != nil {
			err = fmt.Errorf("%w\nreplay it with: go test ./internal/check/sim -run %s -seeds 1 -first %d -narrate", err, t.Name(), seed)
		}
		return report, err
	})
	for _, name := range []string{
		"batches followed", "change of subscription", "change contested", "call cut short",
		"home dropped", "ring released", "member waits for the home", "acknowledgement predates a rewind",
	} {
		if counts[name] == 0 && *seedCount >= 300 {
			t.Errorf("no run reached %q", name)
		}
	}
}

// Node 1 becomes an acceptor of the home, and so starts it afresh, while a change that
// it has made waits for ring 2 to reach the point.
func TestAChangeCountsThoughItsNodeIsSetBackBeforeItReturns(t *testing.T) {
	s := newScript(t, plainRing(homeRing, ids(2), 1), plainRing(2, ids(2), 1))
	l := &subscriptionLoad{multicastLoad: multicastLoad{world: s.World}, order: merge.Order{M: 1}, legs: map[merge.Slot]subscription.Leg{}}
	c := &caller{world: s.World, node: s.Node(1), life: s.Node(1).life}
	c.next, _ = iter.Pull(func(yield func(struct{}) bool) {
		c.yield = yield
		if err := l.fulfil(c, wish{ring: 2, add: true}); err != nil {
			t.Error(err)
		}
	})
	c.next()
	s.await("the change", func() bool { return c.version != 0 })
	s.net.drop = func(_, to topology.NodeID, m paxos.Message) bool { return to == 1 && paxos.IsBulk(m) }
	s.publish(0, func(r *topology.Ring) { r.Former, r.Acceptors = r.Acceptors, ids(2, 1) })
	s.Node(1).adopt(s.Cluster, s.revision)
	s.await("the call to return", func() bool { return len(l.changes) == 1 })
	if len(l.legs) != 0 {
		t.Fatalf("node 1 was not set back, and has shown the legs %v", l.legs)
	}
	l.view(l.subscriber(&caller{node: s.Node(2)}))
	l.checkChanges()
}
