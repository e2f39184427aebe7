package admin

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/ring"
)

func viewOf(t *testing.T, s State) (v view) {
	t.Helper()
	if err := json.Unmarshal([]byte(get(s, "/status.json")), &v); err != nil {
		t.Fatal(err)
	}
	return v
}

func TestThePageHasEveryPartition(t *testing.T) {
	var got string
	for _, p := range viewOf(t, sample()).Partitions {
		got += fmt.Sprintln(p.Name, p.Replicas, p.Usage, p.Load)
	}
	wantText(t, got,
		"log partition 0 [{1 } {2 } {3 down}] <nil> <nil>\n",
		"store partition 0 [{1 } {2 serving} {3 down}] &{10 900 1000 <nil>} &{40 60}\n",
		"store partition 1 [{1 } {2 } {3 down}] <nil> <nil>\n")
}

func TestThePageKeepsTheSubscribersThatAreFurthestBehind(t *testing.T) {
	s := sample()
	s.Rings[0].Subscribers = append(make([]ring.SubscriberStatus, maxSubscribers),
		ring.SubscriberStatus{Name: "slow", Backlog: &ring.Backlog{Messages: 9, RetentionUsed: 0.5}},
		ring.SubscriberStatus{Name: "lost", Backlog: &ring.Backlog{Lost: true}})
	v := viewOf(t, s)
	if first, second := v.Subscribers[0], v.Subscribers[1]; first.Name != "lost" || second.Messages != 9 || v.MoreSubscribers != 2 {
		t.Errorf("the page leads with %+v and %+v, and leaves out %d", first, second, v.MoreSubscribers)
	}
}

func TestThePageSaysWhatIsUnderWay(t *testing.T) {
	s := sample()
	s.Cluster = s.Cluster.Raised(topology.NewestLevel)
	if notices := viewOf(t, s).Notices; notices != nil {
		t.Errorf("a steady cluster has %q", notices)
	}
	s.Target = s.Cluster.Declared()
	s.Target.Service("store").Quota = 1 << 20
	s.Nodes[0].MaxLevel, s.Nodes[1].MaxLevel, s.Nodes[1].Version = 1, 2, "v2"
	wantText(t, fmt.Sprint(viewOf(t, s).Notices), "still to come: service store: quota changes from none to 1MiB", "node 1: an older mrpd", "node 2: v2", "Restart the remaining")
	s.Cluster.Level = 0
	wantText(t, fmt.Sprint(viewOf(t, s).Notices), "mrpd cluster upgrade")
}

func TestAThousandRingsInTroubleTakeOneShortLine(t *testing.T) {
	s := sample()
	for id := range 1000 {
		s.Problems = append(s.Problems, fmt.Sprintf("ring %d: no majority", id+1))
	}
	wantText(t, fmt.Sprint(viewOf(t, s).Problems), "[rings 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12 and 988 more: no majority]")
}

// moving is a sample in which every partition of the store answers, and keys are held up on their way.
func moving() State {
	s := sample()
	s.Usage = func(partition int) (storecmd.PartitionUsage, bool) {
		return storecmd.PartitionUsage{Partition: partition, Keys: uint64(10 + 20*partition), Quota: 1000}, true
	}
	s.Moves = []server.Move{{Service: "store", Moved: 100, Left: 300, Problem: "no room"}}
	return s
}

func TestSharesAndAMoveAreShown(t *testing.T) {
	s := moving()
	wantText(t, get(s, "/status.json"), `"Share":0.75`, `"Moved":100,"Left":300,"Problem":"no room"`)
	text := get(s, "/metrics")
	wantText(t, text, `mrpd_store_keys_ratio{partition="0"} 0.25`,
		`mrpd_move_copied_bytes{service="store"} 100`, `mrpd_move_left_bytes{service="store"} 300`, `mrpd_move_blocked{service="store"} 1`)
	promtool(t, text, "check", "metrics")
}
