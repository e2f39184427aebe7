package admin

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/server"
)

// A noticeView is something that an operator has begun and not finished.
type noticeView struct {
	Headline string
	Lines    []string
	Advice   string
}

func (s *State) notices() (notices []noticeView) {
	if s.Target != nil {
		notices = append(notices, noticeView{
			Headline: "A change is under way", Lines: remaining(s.Cluster, s.Target),
			Advice: "Only a running `mrpd cluster apply` takes its next step, and says what that waits for. `mrpd cluster show --target` prints its file.",
		})
	}
	if upgrade := s.upgrade(); upgrade.Headline != "" {
		notices = append(notices, upgrade)
	}
	return notices
}

// remaining says what a change has yet to do.
func remaining(current, target *topology.Cluster) []string {
	var lines []string
	for _, difference := range current.Diff(target) {
		lines = append(lines, "still to come: "+difference)
	}
	for _, r := range current.Rings {
		if len(r.Former) > 0 {
			lines = append(lines, fmt.Sprintf("ring %d: acceptors changes from %v to %v", r.ID, r.Former, r.Acceptors))
		}
		if r.Switching {
			lines = append(lines, fmt.Sprintf("ring %d: strict is being switched", r.ID))
		}
	}
	for _, service := range current.Services {
		for i, p := range service.Partitions {
			if len(p.Joining) > 0 {
				lines = append(lines, fmt.Sprintf("%s: nodes %v are joining", partitionName(service.Name, i), p.Joining))
			}
		}
	}
	if len(lines) == 0 {
		return []string{"The new file is in force, and the nodes are following."}
	}
	return lines
}

// upgrade reports nodes that run different builds, or a feature level that is below this build's.
// It goes by the nodes that have connected.
func (s *State) upgrade() noticeView {
	var builds, lines []string
	nodes := map[string][]string{} // by build
	for _, n := range s.Nodes {
		if build := buildOf(n); n.MaxLevel > 0 {
			if nodes[build] == nil {
				builds = append(builds, build)
			}
			nodes[build] = append(nodes[build], fmt.Sprint(n.ID))
		}
	}
	for _, build := range builds {
		lines = append(lines, listOf("node", nodes[build])+": "+build)
	}
	level := s.Cluster.Level.Number()
	raise := fmt.Sprintf("The cluster is at feature level %d. Once every node serves level %d, run `mrpd cluster upgrade`.", level, topology.NewestLevel)
	switch {
	case level < topology.NewestLevel:
		return noticeView{"An upgrade is under way", lines, raise}
	case len(builds) > 1:
		return noticeView{"An upgrade is under way", lines, "Restart the remaining nodes, one at a time, with the new build."}
	}
	return noticeView{}
}

func buildOf(n server.NodeStatus) string {
	return fmt.Sprintf("%s, up to feature level %d", cmp.Or(n.Version, "an older mrpd"), n.MaxLevel)
}

const maxListed = 12

// listOf names one thing or many, as in "rings 1, 2 and 998 more".
func listOf(kind string, ids []string) string {
	if len(ids) == 1 {
		return kind + " " + ids[0]
	}
	list := kind + "s " + strings.Join(ids[:min(len(ids), maxListed)], ", ")
	if len(ids) > maxListed {
		list += fmt.Sprintf(" and %d more", len(ids)-maxListed)
	}
	return list
}
