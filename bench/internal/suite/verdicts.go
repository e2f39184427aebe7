package suite

import (
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
)

// verdicts sets each row that has a target beside its peer, and beside the machine's limits.
func verdicts(chosen []row, outcomes map[string]outcome, limits system.Limits) report.Table {
	t := report.Table{{"Work × callers", "Peer", "Ratio", "Target", "Met", "p99 no worse", "Share of disk", "Share of TCP"}}
	for _, r := range chosen {
		switch o, ran := outcomes[r.name]; {
		case !ran:
			t.Add(r.String(), r.kind.peer(), "the run failed", "", report.Met(false), "", "", "")
		case r.target > 0:
			t.Add(r.verdict(o, limits)...)
		}
	}
	return t
}

func (r row) verdict(o outcome, limits system.Limits) []string {
	cells := []string{r.String(), r.kind.peer(), "–", fmt.Sprintf("≥ %v×", r.target), "–", "–", "–", ""}
	if r.callers == 1 {
		cells[3] = fmt.Sprintf("p50 ≤ %v×", r.target)
	}
	if o.theirs != nil {
		ratio, met, tailMet := r.judge(o.ours, o.theirs)
		cells[2], cells[4], cells[5] = report.Number(ratio)+"×", report.Met(met), report.Met(tailMet)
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
		ratio, target, met := own.rate().Median/base.rate().Median, "", ""
		if r.share > 0 {
			target, met = fmt.Sprintf("≥ %v×", r.share), report.Met(ratio >= r.share)
		}
		against := chosen[slices.IndexFunc(chosen, func(b row) bool { return b.name == r.base })]
		t.Add(r.String(), against.String(), report.Number(ratio)+"×", target, met)
	}
	return t
}
