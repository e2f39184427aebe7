package change

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/cluster/registry"
)

// tellEvery is how often a Driver says how far a move has got.
const tellEvery = 5 * time.Second

// moveOf returns the furthest that a node has seen a service's move get, with the first problem.
func moveOf(s *registry.Survey, service string) (furthest registry.MoveReport) {
	problem := ""
	for _, id := range slices.Sorted(maps.Keys(s.Reports)) {
		report, _ := s.Current(id)
		move := report.Moves[service]
		problem = cmp.Or(problem, move.Problem)
		if furthest.Left == 0 || move.Left > 0 && move.Moved > furthest.Moved {
			furthest = move
		}
	}
	furthest.Problem = problem
	return furthest
}

// A gauge turns the reports of one move into lines of progress.
type gauge struct {
	began    time.Time // when it first had an estimate
	before   int64     // the bytes that had moved by then
	nextLine time.Time
}

// line returns what to say now, if anything. The time left goes by the mean rate that it has seen.
func (g *gauge) line(now time.Time, move registry.MoveReport) string {
	if move.Left == 0 {
		return ""
	}
	if g.began.IsZero() || move.Moved < g.before {
		*g = gauge{now, move.Moved, now.Add(quietWait)}
	}
	if now.Before(g.nextLine) {
		return ""
	}
	g.nextLine = now.Add(tellEvery)
	line := fmt.Sprintf("%d%% moved, %s to go", 100*move.Moved/(move.Moved+move.Left), base.FormatBytes(move.Left))
	if move.Moved == g.before || move.Problem != "" {
		return line
	}
	remaining := time.Duration(float64(now.Sub(g.began)) * float64(move.Left) / float64(move.Moved-g.before))
	return fmt.Sprintf("%s, about %v", line, max(remaining.Round(time.Second), time.Second))
}

// tellMoves tells Progress how far each move has got.
func (d *Driver) tellMoves(s *registry.Survey) {
	if d.gauges == nil {
		d.gauges = map[string]*gauge{}
	}
	for _, service := range s.Cluster.Services {
		if settled(s, &service) {
			delete(d.gauges, service.Name)
			continue
		}
		g := cmp.Or(d.gauges[service.Name], new(gauge))
		d.gauges[service.Name] = g
		if line := g.line(time.Now(), moveOf(s, service.Name)); line != "" {
			d.Progress(service.Name + ": " + line)
		}
	}
}
