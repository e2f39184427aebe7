package suite

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
)

// A growth is all that was seen of one change to grownPartitions.
type growth struct {
	partitions, keys int // at first
	callers          int // until the change has ended
	peak, peakAfter  load.Spread
	offered          float64

	load.Record
	began, applied, end time.Duration // from the start of the load
	readings            []reading
	history             float64 // bytes before the change, as the store counts them
	movedKeys           uint64  // that the new partitions have
}

// A reading is the nodes' figures at one time.
type reading struct {
	at     time.Duration
	memory int64 // resident, in the largest node
	copied int64 // the highest count so far
}

// change applies a file at half of the peak load.
func (g *grow) change(ctx context.Context, m *system.Mrpd, file string, work load.Work, r *growth) error {
	r.offered = r.peak.Median / 2
	run := load.Start(ctx, r.callers, r.offered, work.Op)
	defer run.Stop()
	sampling, stop := context.WithCancel(ctx)
	defer stop()
	var reader errgroup.Group
	reader.Go(func() error { return r.read(sampling, m, run) })

	err := load.Sleep(ctx, g.phase)
	if err == nil {
		r.history, err = storeHistory(ctx, m)
	}
	if err == nil {
		profiles := g.profile(ctx, "change", m)
		r.began = run.Now()
		err = m.Change(ctx, file)
		r.applied = run.Now()
		err = errors.Join(err, load.Sleep(ctx, g.phase), profiles.Wait())
	}
	r.end, r.Record = run.Now(), run.Stop()
	stop()
	if err := errors.Join(err, reader.Wait()); err != nil {
		return err
	}
	g.logf("%d keys, %d to %d partitions: %.1f s", r.keys, r.partitions, grownPartitions, r.took().Seconds())
	if r.Failed > 0 {
		g.logf("%d requests failed, such as: %v", r.Failed, r.FirstErr)
	}
	return r.countMoved(ctx, m)
}

// read takes readings until ctx ends.
func (r *growth) read(ctx context.Context, m *system.Mrpd, run *load.Run) error {
	var copied int64
	for load.Sleep(ctx, 250*time.Millisecond) == nil {
		memory, _, err := system.RSS(m.PIDs()...)
		if err != nil {
			return err
		}
		// The count only rises, so a status that fails is made up for by the next.
		if status, err := m.Node(1).Status(ctx); err == nil && len(status.Moves) > 0 {
			copied = max(copied, status.Moves[0].MovedBytes)
		}
		r.readings = append(r.readings, reading{run.Now(), memory, copied})
	}
	return nil
}

func storeHistory(ctx context.Context, m *system.Mrpd) (float64, error) {
	_, page, err := m.Node(1).Get(ctx, "/metrics")
	if err != nil {
		return 0, err
	}
	return system.Sum(page, "mrpd_store_history_bytes")
}

func (r *growth) countMoved(ctx context.Context, m *system.Mrpd) error {
	c, err := m.Client()
	if err != nil {
		return err
	}
	partitions, err := c.Store().Partitions(ctx)
	if err != nil {
		return err
	}
	var keys uint64
	for _, p := range partitions {
		if keys += p.Keys; p.Index >= r.partitions {
			r.movedKeys += p.Keys
		}
	}
	if len(partitions) != grownPartitions || keys != uint64(r.keys) {
		return fmt.Errorf("%d partitions hold %d keys, of %d that were written", len(partitions), keys, r.keys)
	}
	return nil
}

func (r *growth) took() time.Duration { return r.applied - r.began }

func (r *growth) during() load.Window { return r.Window(r.began, r.applied) }

// highest returns the most of a figure in the readings between two times.
func (r *growth) highest(from, to time.Duration, figure func(reading) int64) (most float64) {
	for _, x := range r.readings {
		if from <= x.at && x.at <= to {
			most = max(most, float64(figure(x)))
		}
	}
	return most
}

// rows returns the name and the value of each figure.
func (r *growth) rows() [][2]string {
	// The store counts an old value as a quarter more than its size, for the allocator.
	const historyMargin = 1.25
	mustMove := 1 - float64(r.partitions)/grownPartitions
	data, copied := float64(r.keys*kib), r.highest(0, r.end, func(x reading) int64 { return x.copied })
	memory := func(from, to time.Duration) float64 {
		return r.highest(from, to, func(x reading) int64 { return x.memory }) / 1e6
	}
	before, during, after := memory(0, r.began), memory(r.began, r.applied), memory(r.applied, r.end)
	n := report.Number
	return [][2]string{
		{"Data, MB", n(data / 1e6)},
		{"Peak before, puts/s", spread(r.peak)},
		{"`cluster apply`, seconds", n(r.took().Seconds())},
		{"Failed requests", fmt.Sprint(r.Failed)},
		{"Load served during the change", report.Percent(r.during().Rate() / r.offered)},
		{"p99 before; during, ms", n(r.Window(0, r.began).Millis(0.99)) + "; " + n(r.during().Millis(0.99))},
		{"Longest wait before; from then on, ms", n(r.Window(0, r.began).Millis(1)) + "; " + n(r.Window(r.began, 2*r.end).Millis(1))},
		{"Keys in the new partitions, times an even share", n(float64(r.movedKeys) / (mustMove * float64(r.keys)))},
		{"Bytes copied, times the values and history that must move", n(copied / (mustMove * (data + r.history/historyMargin)))},
		{"Bytes copied, times those values alone", n(copied / (mustMove * data))},
		{"Most memory of a node before; during; after, MB", n(before) + "; " + n(during) + "; " + n(after)},
		{"Memory during, times before; times after", n(during/before) + "; " + n(during/after)},
	}
}

// growthTable has a column for each growth.
func growthTable(all ...*growth) (t report.Table) {
	for column, r := range all {
		for i, row := range r.rows() {
			if column == 0 {
				t.Add(row[0])
			}
			t[i] = append(t[i], row[1])
		}
	}
	return t
}

func (r *growth) chart() report.Chart {
	served, longest := report.Series{Name: "acknowledged"}, report.Series{Name: "longest wait", Colour: 1}
	for at := time.Duration(0); at+time.Second <= r.end; at += time.Second {
		second := r.Window(at, at+time.Second)
		served.Add(at.Seconds()+0.5, second.Rate())
		longest.Add(at.Seconds()+0.5, second.Millis(1))
	}
	memory := report.Series{Name: "memory", Colour: 2}
	for _, x := range r.readings {
		memory.Add(x.at.Seconds(), float64(x.memory)/1e6)
	}
	asked := report.Series{Name: "offered", Colour: report.Grey, Dashed: true, X: []float64{0, r.end.Seconds()}, Y: []float64{r.offered, r.offered}}
	events := []report.Event{{X: r.began.Seconds(), Label: "apply"}, {X: r.applied.Seconds(), Label: "done"}}
	title := fmt.Sprintf("A store of %s MB grows from %d to %d partitions", report.Number(float64(r.keys*kib)/1e6), r.partitions, grownPartitions)
	return report.Chart{Title: title, Stack: true, Panels: []report.Panel{
		{Title: "Puts a second", XLabel: "Seconds", Series: []report.Series{asked, served}, Events: events},
		{Title: "Longest wait in each second, ms", XLabel: "Seconds", Series: []report.Series{longest}},
		{Title: "Resident memory of the largest node, MB", XLabel: "Seconds", Series: []report.Series{memory}},
	}}
}
