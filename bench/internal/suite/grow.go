package suite

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"time"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
)

const grownPartitions = 4

type grow struct {
	*Suite
	size, diskSize int     // MB
	disk           float64 // MB/s
	phase          time.Duration
	callers        int
	diskCallers    int // for each ring
}

func setupGrow(s *Suite, f *flag.FlagSet) func(context.Context) error {
	g := &grow{Suite: s}
	s.timing(f, time.Second, 4*time.Second, 1)
	f.IntVar(&g.size, "size", 1000, "the data of the larger store, in `MB`; the smaller has a tenth")
	f.IntVar(&g.diskSize, "disk-size", 10, "the data of the store on throttled disks, in `MB`")
	f.Float64Var(&g.disk, "disk", diskSpeed, "the bandwidth of each throttled disk, in `MB/s`")
	f.DurationVar(&g.phase, "phase", 5*time.Second, "the time under load before the change, and after it")
	f.IntVar(&g.callers, "callers", fullLoad, "the number of callers")
	f.IntVar(&g.diskCallers, "disk-callers", 128, "the callers for each ring on a throttled disk")
	return func(ctx context.Context) error {
		err := errors.Join(positive("size", g.size), positive("disk-size", g.diskSize), positive("disk", g.disk),
			positive("phase", g.phase), positive("callers", g.callers), positive("disk-callers", g.diskCallers))
		if err != nil {
			return err
		}
		return s.runParts(ctx, part{"grow", g.bySize}, part{"grow-disks", g.onDisks})
	}
}

func (g *grow) bySize(ctx context.Context) (string, error) {
	small, err := g.run(ctx, 2, g.size*1e5, nil)
	if err != nil {
		return "", err
	}
	large, err := g.run(ctx, 2, g.size*1e6, nil)
	if err != nil {
		return growthTable(small).String(), err
	}
	image, err := g.chart("grow", large.chart())
	return fmt.Sprintf("%s%v\nTen times the data takes %s times as long. One change of each size, with %d callers.",
		image, growthTable(small, large), report.Number(large.took().Seconds()/small.took().Seconds()), g.callers), err
}

func (g *grow) onDisks(ctx context.Context) (_ string, err error) {
	disks, err := g.Lab.Disks(ctx, grownPartitions, g.disk*1e6)
	if err != nil {
		return "", fmt.Errorf("throttled disks need root, loop devices and cgroup v1's blkio; -only grow needs none: %w", err)
	}
	defer closing(disks, &err)
	r, err := g.run(ctx, 1, g.diskSize*1e6, disks)
	if err != nil {
		return "", err
	}
	table := report.Table{
		{"Partitions", "Peak, puts/s", "Times the first"},
		{"1", spread(r.peak), "1"},
		{fmt.Sprint(grownPartitions), spread(r.peakAfter), report.Number(r.peakAfter.Median / r.peak.Median)},
	}
	return fmt.Sprintf("%v\nEach disk takes %v MB/s. With %d MB of data the change took %s s, and served %s of its load. Failed requests: %d. %d callers for each ring. %s",
		table, g.disk, g.diskSize, report.Number(r.took().Seconds()), report.Percent(r.during().Rate()/r.offered), r.Failed, g.diskCallers, g.method()), nil
}

// run fills a store of some partitions with so many bytes, and grows it under load. disks may be nil.
func (g *grow) run(ctx context.Context, partitions, bytes int, disks *system.Disks) (_ *growth, err error) {
	callers, callersAfter := g.callers, g.callers
	if disks != nil {
		callers, callersAfter = partitions*g.diskCallers, grownPartitions*g.diskCallers
	}
	r := &growth{partitions: partitions, keys: max(bytes/kib, callersAfter), callers: callers}
	// History travels with the keys, so it keeps in proportion to them. At 1 GB this is about the default.
	from := layout{partitions: partitions, growing: true, history: int64(r.keys * kib / 4)}
	to := from
	to.partitions = grownPartitions
	var names []string
	var prepare []func(*system.Mrpd) error
	if disks != nil {
		names = logNames(grownPartitions)
		prepare = append(prepare, func(m *system.Mrpd) error { return disks.Place(m, names...) })
	}
	m, err := g.Lab.StartMrpd(ctx, from.file(names[:min(partitions, len(names))]...), prepare...)
	if err != nil {
		return nil, err
	}
	defer closing(m, &err)
	store, err := m.Store(true)
	if err != nil {
		return nil, err
	}
	table := load.NewTable(store, "key", r.keys, kib)
	work := table.Puts(callers)
	if err := table.Fill(ctx); err != nil {
		return nil, err
	}
	// Overwrites fill the history, so that memory has stopped growing before the change.
	overwrite := func(ctx context.Context, caller, _ int) error { return work.Op(ctx, caller) }
	if err := load.Each(ctx, callers, partitions*int(from.history)/kib, overwrite); err != nil {
		return nil, err
	}
	if disks != nil {
		if err := disks.Limit(m.PIDs()...); err != nil {
			return nil, err
		}
	}
	if r.peak, err = g.peak(ctx, m, callers, work); err != nil {
		return nil, err
	}
	if err := g.change(ctx, m, to.file(names...), work, r); err != nil {
		return nil, err
	}
	if _, err := check(ctx, work); err != nil {
		return nil, err
	}
	if disks != nil {
		r.peakAfter, err = g.peak(ctx, m, callersAfter, table.Puts(callersAfter))
	}
	return r, err
}

func (g *grow) peak(ctx context.Context, m *system.Mrpd, callers int, work load.Work) (load.Spread, error) {
	runs, err := g.interleave(ctx, func(ctx context.Context) (trial, error) { return g.measure(ctx, "peak", m, callers, work) })
	if err != nil {
		return load.Spread{}, err
	}
	return runs[0].rate(), nil
}
