package suite

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/report"
)

var ringSizes = []int{512, 2 * kib, 8 * kib, 32 * kib}

// A ringMode is a line of the charts, with its runs for each of ringSizes.
type ringMode struct {
	storage string
	colour  int
	batched bool
	runs    []trials
}

func (m *ringMode) name() string {
	if m.batched {
		return m.storage
	}
	return m.storage + "-unbatched"
}

func (m *ringMode) series() report.Series {
	return report.Series{Name: m.name(), Colour: m.colour, Dashed: !m.batched}
}

func setupRing(s *Suite, f *flag.FlagSet) func(context.Context) error {
	s.timing(f, 500*time.Millisecond, 2500*time.Millisecond, 1)
	callers := f.Int("callers", 64, "the number of callers")
	return func(ctx context.Context) error {
		var modes []*ringMode
		for colour, storage := range []string{"sync", "async", "memory"} {
			for _, batched := range []bool{true, false} {
				modes = append(modes, &ringMode{storage, colour, batched, make([]trials, len(ringSizes))})
			}
		}
		modes, err := choose(s, modes, (*ringMode).name)
		if err := errors.Join(err, s.whole(false), positive("callers", *callers)); err != nil {
			return err
		}
		for range s.repeats {
			for _, mode := range modes {
				if err := s.runRing(ctx, mode, *callers); err != nil {
					return err
				}
			}
		}
		return s.publishRing(modes, *callers)
	}
}

func positive[T int | float64 | time.Duration](name string, value T) error {
	if value <= 0 {
		return fmt.Errorf("-%s must be positive", name)
	}
	return nil
}

func (s *Suite) runRing(ctx context.Context, mode *ringMode, callers int) (err error) {
	const keep = 128 * mib
	settings, clients := fmt.Sprintf("storage: %s, retention: {size: %d}", mode.storage, keep), 1
	if !mode.batched {
		// A client with one caller has nothing to batch.
		settings, clients = settings+", batch: 0", callers
	}
	m, err := s.Lab.StartMrpd(ctx, groupFile(settings))
	if err != nil {
		return err
	}
	defer closing(m, &err)
	for i, size := range ringSizes {
		group, err := m.Group(ctx, 1, clients)
		if err != nil {
			return err
		}
		t, err := s.measure(ctx, fmt.Sprint(mode.name(), " ", size), m, callers, load.Appends(group, callers, size, keep))
		if err != nil {
			return err
		}
		mode.runs[i] = append(mode.runs[i], t)
	}
	if id, err := m.Coordinator(ctx, 1); err != nil || id != 1 {
		return errors.Join(errors.New("node 1, whose CPU is reported, is no longer the coordinator"), err)
	}
	return nil
}

func (s *Suite) publishRing(modes []*ringMode, callers int) error {
	var sizes []string
	for _, size := range ringSizes {
		sizes = append(sizes, humanize.IBytes(uint64(size)))
	}
	bySize := report.Chart{Title: "One ring, by message size"}
	for _, title := range []string{"Messages a second", "Throughput, MB/s", "Median latency, ms", "Coordinator's CPU, % of a core"} {
		bySize.Panels = append(bySize.Panels, report.Panel{Title: title, XLabel: "Message size", Categories: sizes})
	}
	latency := report.Chart{Title: "One ring, distribution of latency"}
	for _, size := range sizes {
		latency.Panels = append(latency.Panels, report.Panel{Title: size + ": % of messages", XLabel: "Latency, ms", LogX: true})
	}

	t := report.Table{{"Storage", "Size", "Messages/s", "MB/s", "p50, ms", "p99, ms", "Coordinator's CPU"}}
	var all []trials
	for _, mode := range modes {
		lines := []report.Series{mode.series(), mode.series(), mode.series(), mode.series()}
		for i, ts := range mode.runs {
			rate, p50 := ts.rate().Median, ts.millis(0.5).Median
			megabytes := rate * float64(ringSizes[i]) / 1e6
			cpu := load.SpreadOf(ts, func(t trial) float64 { return t.cores[0] }).Median
			t.Add(mode.name(), sizes[i], spread(ts.rate()), report.Number(megabytes), report.Number(p50),
				report.Number(ts.millis(0.99).Median), report.Percent(cpu))
			for n, y := range []float64{rate, megabytes, p50, 100 * cpu} {
				lines[n].Add(float64(i), y)
			}
			curve := mode.series()
			for percent := 0.5; percent < 100; percent++ {
				curve.Add(ts.millis(percent/100).Median, percent)
			}
			latency.Panels[i].Series = append(latency.Panels[i].Series, curve)
		}
		for n, line := range lines {
			bySize.Panels[n].Series = append(bySize.Panels[n].Series, line)
		}
		all = append(all, mode.runs...)
	}
	image1, err1 := s.chart("ring", bySize)
	image2, err2 := s.chart("ring-latency", latency)
	markdown := fmt.Sprintf("%s%s%v\n%d callers. %s\n\n%s", image1, image2, t, callers, s.method(), caveats("One ring", all...))
	return errors.Join(err1, err2, s.publish("ring", markdown))
}
