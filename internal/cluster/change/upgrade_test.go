package change

import (
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func TestWhoHoldsUpAnUpgrade(t *testing.T) {
	report := func(revision uint64, serves topology.Level) registry.Report {
		return registry.Report{Revision: revision, Serves: serves}
	}
	wider := edited(t, "id: 1, acceptors: [1, 2, 3]", "id: 1, acceptors: [1, 2, 4]")
	for name, test := range map[string]struct {
		target        *topology.Cluster
		node          topology.NodeID
		report        registry.Report
		refusal, wait string
	}{
		"an old node":                  {nil, 3, report(5, 0), "node 3 serves up to level 1", ""},
		"an old node with no role":     {nil, 4, report(4, 0), "", ""},
		"an old newcomer":              {wider, 4, report(5, 0), "node 4 serves up to level 1", ""},
		"a newcomer that is down":      {wider, 3, report(5, 2), "node 4 is not running", ""},
		"a node that is starting":      {nil, 3, report(0, 0), "", "node 3 to take up revision 5"},
		"a report that may be stale":   {nil, 3, report(4, 2), "", "node 3 to take up revision 5"},
		"a ZooKeeper behind its nodes": {nil, 3, report(6, 2), "mrpd cluster rebuild", "node 3"},
	} {
		s := healthy(edited(t), test.target, 1, 2, 3)
		for id := range s.Reports {
			s.Reports[id] = report(5, topology.Level2)
		}
		s.Alive[test.node], s.Reports[test.node] = true, test.report
		for _, got := range []struct {
			lines []string
			want  string
		}{{holdouts(s, topology.Level2), test.refusal}, {unconfirmed(s), test.wait}} {
			if text := strings.Join(got.lines, "\n"); !strings.Contains(text, got.want) || (text == "") != (got.want == "") {
				t.Errorf("%s: got %q, want %q", name, text, got.want)
			}
		}
	}
}
