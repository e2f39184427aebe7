package suite

import (
	"slices"

	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
)

// ratio returns the row's figure over that of other runs, and names the figure.
func (r row) ratio(ours, theirs trials) (ratio, of string) {
	figure, of := func(t trials) float64 { return t.rate().Median }, "rate"
	switch {
	case r.tail:
		figure, of = func(t trials) float64 { return t.millis(0.99).Median }, "p99"
	case r.callers == 1:
		figure, of = func(t trials) float64 { return t.millis(0.5).Median }, "p50"
	}
	return report.Number(figure(ours)/figure(theirs)) + "×", of
}

// besidePeers sets each row beside its peer, and beside the machine's limits if there are any.
func besidePeers(chosen []row, outcomes map[string]outcome, limits *system.Limits) report.Table {
	t := report.Table{{"Work × callers", "Peer", "Ratio", "Of", "p99 no worse"}}
	if limits != nil {
		t[0] = append(t[0], "Share of disk", "Share of TCP")
	}
	for _, r := range chosen {
		switch o, ran := outcomes[r.name]; {
		case !ran:
			t.Add([]string{r.String(), r.kind.peer, "the run failed", "", "", "", ""}[:len(t[0])]...)
		case o.theirs != nil, limits != nil && r.kind.peer != "":
			t.Add(r.besidePeer(o, limits)...)
		}
	}
	return t
}

func (r row) besidePeer(o outcome, limits *system.Limits) []string {
	cells := []string{r.String(), r.kind.peer, "–", "–", "–"}
	if o.theirs != nil {
		cells[2], cells[3] = r.ratio(o.ours, o.theirs)
		cells[4] = report.Met(o.ours.millis(0.99).Median <= o.theirs.millis(0.99).Median)
	}
	if limits == nil {
		return cells
	}
	// A write crosses three connections and reaches three disks. A read crosses one.
	bytes := o.ours.rate().Median * float64(r.size)
	if r.kind != storeGet {
		bytes *= 3
	}
	disk := "–"
	if r.kind != storeGet && r.kind != multicastMemory {
		disk = report.Percent(bytes / limits.Disk)
	}
	return append(cells, disk, report.Percent(bytes/limits.TCP))
}

// shares sets each row that has a base beside it, if both ran.
func shares(chosen []row, outcomes map[string]outcome) report.Table {
	t := report.Table{{"Work × callers", "Against mrpd's own", "Ratio", "Of"}}
	for _, r := range chosen {
		own, base := outcomes[r.name].ours, outcomes[r.base].ours
		if own == nil || base == nil {
			continue
		}
		ratio, of := r.ratio(own, base)
		against := chosen[slices.IndexFunc(chosen, func(b row) bool { return b.name == r.base })]
		t.Add(r.String(), against.String(), ratio, of)
	}
	return t
}
