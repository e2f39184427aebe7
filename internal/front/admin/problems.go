package admin

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/ring"
)

// A health is the page's verdict.
type health string

const (
	healthy     health = "healthy"
	degraded    health = "degraded"    // something is wrong, but nothing is refused
	unavailable health = "unavailable" // some requests to this node cannot be served
)

// diagnose returns the verdict and what is wrong. One dead node troubles every ring
// alike, so rings that say the same share a line, and the nodes come first.
func diagnose(s *State, notReady error) (health, []string) {
	var nodes, others, texts []string
	rings := map[string][]string{} // by text
	note := func(id, text string) {
		if rings[text] == nil {
			texts = append(texts, text)
		}
		rings[text] = append(rings[text], id)
	}
	for _, problem := range s.Problems {
		subject, text, found := strings.Cut(problem, ": ")
		id, isRing := strings.CutPrefix(subject, "ring ")
		switch {
		case found && isRing && !strings.Contains(id, " "):
			note(id, text)
		case strings.HasPrefix(problem, "node "):
			nodes = append(nodes, problem)
		default:
			others = append(others, problem)
		}
	}
	for _, r := range s.Rings {
		for _, m := range r.Members {
			if m.Up && m.Rebuilding {
				note(fmt.Sprint(r.ID), fmt.Sprintf("node %d is rebuilding its log, and does not vote yet", m.ID))
			}
			if m.Up && m.Stalled {
				note(fmt.Sprint(r.ID), fmt.Sprintf("the disk of node %d is stalled or full", m.ID))
			}
		}
	}
	problems := nodes
	for _, text := range texts {
		problems = append(problems, listOf("ring", rings[text])+": "+text)
	}
	if problems = append(problems, others...); len(problems) == 0 && notReady != nil {
		problems = append(problems, notReady.Error())
	}

	switch {
	case s.Cluster == nil,
		slices.ContainsFunc(s.Rings, func(r ring.Status) bool { return r.Problem != "" }),
		slices.ContainsFunc(s.Replicas, func(r replica.Status) bool { return r.Problem != "" && r.State != replica.Recovering }):
		return unavailable, problems
	case len(problems) > 0:
		return degraded, problems
	}
	return healthy, nil
}
