package suite

import (
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
)

// judge returns the ratio of the row's figure to that of other runs, and whether that is
// within a bound, and its p99 no worse.
func (r row) judge(ours, theirs trials, bound float64) (ratio float64, met, tailMet bool) {
	tailMet = ours.millis(0.99).Median <= theirs.millis(0.99).Median
	if p := r.percentile(); p > 0 {
		ratio = ours.millis(p/100).Median / theirs.millis(p/100).Median
		return ratio, ratio <= bound, tailMet
	}
	ratio = ours.rate().Median / theirs.rate().Median
	return ratio, ratio >= bound, tailMet
}

// percentile returns that of the latency by which the row is judged, or 0 if it is by throughput.
func (r row) percentile() float64 {
	switch {
	case r.tail:
		return 99
	case r.callers == 1:
		return 50
	}
	return 0
}

func (r row) goal(bound float64) string {
	if p := r.percentile(); p > 0 {
		return fmt.Sprintf("p%v ≤ %v×", p, bound)
	}
	return fmt.Sprintf("≥ %v×", bound)
}

// verdicts sets each row that has a target beside its peer, and beside the machine's limits if there are any.
func verdicts(chosen []row, outcomes map[string]outcome, limits *system.Limits) report.Table {
	t := report.Table{{"Work × callers", "Peer", "Ratio", "Target", "Met", "p99 no worse"}}
	if limits != nil {
		t[0] = append(t[0], "Share of disk", "Share of TCP")
	}
	for _, r := range chosen {
		switch o, ran := outcomes[r.name]; {
		case !ran:
			t.Add([]string{r.String(), r.kind.peer, "the run failed", "", report.Met(false), "", "", ""}[:len(t[0])]...)
		case r.target > 0:
			t.Add(r.verdict(o, limits)...)
		}
	}
	return t
}

func (r row) verdict(o outcome, limits *system.Limits) []string {
	cells := []string{r.String(), r.kind.peer, "–", r.goal(r.target), "–", "–", "–", ""}
	if o.theirs != nil {
		ratio, met, tailMet := r.judge(o.ours, o.theirs, r.target)
		cells[2], cells[4], cells[5] = report.Number(ratio)+"×", report.Met(met), report.Met(tailMet)
	}
	if limits == nil {
		return cells[:6]
	}
	// A write crosses three connections and reaches three disks. A read crosses one.
	bytes := o.ours.rate().Median * float64(r.size)
	if r.kind != storeGet {
		bytes *= 3
	}
	if r.kind != storeGet && r.kind != multicastMemory {
		cells[6] = report.Percent(bytes / limits.Disk)
	}
	cells[7] = report.Percent(bytes / limits.TCP)
	return cells
}

// shares sets each row that has a base beside it, if both ran.
func shares(chosen []row, outcomes map[string]outcome) report.Table {
	t := report.Table{{"Work × callers", "Against mrpd's own", "Ratio", "Target", "Met"}}
	for _, r := range chosen {
		own, base := outcomes[r.name].ours, outcomes[r.base].ours
		if own == nil || base == nil {
			continue
		}
		ratio, reached, _ := r.judge(own, base, r.share)
		target, met := "", ""
		if r.share > 0 {
			target, met = r.goal(r.share), report.Met(reached)
		}
		against := chosen[slices.IndexFunc(chosen, func(b row) bool { return b.name == r.base })]
		t.Add(r.String(), against.String(), report.Number(ratio)+"×", target, met)
	}
	return t
}
