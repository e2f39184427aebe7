package suite

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
	"github.com/mrpd/mrpd/client"
)

func mebibytes(bytes int64) string { return report.Number(float64(bytes) / mib) }

// finish stops a load in which nothing may have failed, and checks its work.
func finish(ctx context.Context, run *load.Run, work load.Work) error {
	if record := run.Stop(); record.Failed > 0 {
		return fmt.Errorf("%d requests failed, such as: %w", record.Failed, record.FirstErr)
	}
	_, err := check(ctx, work)
	return err
}

// memory reads the nodes' RSS under full multicast load, and again ten times as late.
func (c *costs) memory(ctx context.Context) (_ string, err error) {
	const keep = 1024 * mib
	m, err := c.Lab.StartMrpd(ctx, groupFile(fmt.Sprintf("retention: {size: %d}", keep)))
	if err != nil {
		return "", err
	}
	defer closing(m, &err)
	group, err := m.Group(ctx, 1, 1)
	if err != nil {
		return "", err
	}
	work := load.Appends(group, fullLoad, kib, keep)
	run := load.Start(ctx, fullLoad, 0, work.Op)
	defer run.Stop()
	t := report.Table{{"Full multicast load, sync", "Sent, MiB", "RSS of the largest node, MiB", "Its peak"}}
	for _, at := range []time.Duration{c.loadFor, 10 * c.loadFor} {
		if err := load.Sleep(ctx, at-run.Now()); err != nil {
			return "", err
		}
		now, peak, err := system.RSS(m.PIDs()...)
		if err != nil {
			return "", err
		}
		t.Add(fmt.Sprint("After ", at), mebibytes(run.Acked()*kib), mebibytes(now), mebibytes(peak))
	}
	return t.String(), finish(ctx, run, work)
}

// capacity fills the store, and reads the RSS of nodes that each hold all of it.
func (c *costs) capacity(ctx context.Context) (_ string, err error) {
	const size = 1000
	m, err := c.Lab.StartMrpd(ctx, layout{}.file())
	if err != nil {
		return "", err
	}
	defer closing(m, &err)
	store, err := m.Store(true)
	if err != nil {
		return "", err
	}
	table := load.NewTable(store, "key", c.values, size)
	if err := table.Fill(ctx); err != nil {
		return "", err
	}
	if _, err := table.Check(ctx); err != nil {
		return "", err
	}
	now, peak, err := system.RSS(m.PIDs()...)
	data := int64(c.values) * size
	megabytes := func(bytes int64) string { return report.Number(float64(bytes) / 1e6) }
	return report.Table{
		{"Values of 1 KB, MB", "RSS of the largest replica, MB", "Its peak"},
		{megabytes(data), megabytes(now), megabytes(peak)},
	}.String(), err
}

// A footprint is the most that any node uses, after some puts.
type footprint struct{ puts, rss, disk int64 }

// overwrite follows memory and disk use while the same keys are written again and again.
func (c *costs) overwrite(ctx context.Context) (_ string, err error) {
	m, err := c.Lab.StartMrpd(ctx, layout{}.file())
	if err != nil {
		return "", err
	}
	defer closing(m, &err)
	store, err := m.Store(true)
	if err != nil {
		return "", err
	}
	work := load.NewTable(store, "key", putKeys, kib).Puts(fullLoad)
	run := load.Start(ctx, fullLoad, 0, work.Op)
	defer run.Stop()

	var readings []footprint
	var first int64 // the puts by the time that node 1 has a checkpoint of each partition
	for progress := run.Now(); first == 0 || readings[len(readings)-1].puts < int64(c.times)*first; {
		if err := load.Sleep(ctx, 200*time.Millisecond); err != nil {
			return "", err
		}
		f, err := readFootprint(m, run.Acked())
		if err != nil {
			return "", err
		}
		if len(readings) == 0 || f.puts > readings[len(readings)-1].puts {
			progress = run.Now()
		}
		if run.Now()-progress > time.Minute || first == 0 && run.Now() > checkTimeout {
			return "", errors.Join(errors.New("the store has stopped taking puts, or makes no checkpoint"), run.Stop().FirstErr)
		}
		if readings = append(readings, f); first > 0 {
			continue
		}
		status, err := m.Node(1).Status(ctx)
		if err != nil {
			return "", err
		}
		if !slices.ContainsFunc(status.Replicas, func(r client.ReplicaStatus) bool { return r.CheckpointHash == "" }) {
			// The clock may cut one at any moment, before most keys have been written.
			first = max(f.puts, 2*putKeys)
		}
	}
	return levelling(readings, first, c.times), finish(ctx, run, work)
}

func readFootprint(m *system.Mrpd, puts int64) (f footprint, err error) {
	f.puts = puts
	for _, e := range m.Endpoints {
		disk, err := system.DiskUse(m.Node(e.ID).Dir)
		if err != nil {
			return f, err
		}
		f.disk = max(f.disk, disk)
	}
	f.rss, _, err = system.RSS(m.PIDs()...)
	return f, err
}

// levelling gives the peaks up to the first checkpoint and in three spans after it.
func levelling(readings []footprint, first int64, times int) string {
	t := report.Table{{"Written, in times the data of the first checkpoint", "Written, MiB", "Peak RSS, MiB", "Peak data folder, MiB"}}
	var previous, peak footprint
	for span := range int64(4) {
		previous, peak = peak, footprint{puts: first + span*first*int64(times-1)/3}
		for _, f := range readings {
			if f.puts > previous.puts && (f.puts <= peak.puts || span == 3) {
				peak.rss, peak.disk = max(peak.rss, f.rss), max(peak.disk, f.disk)
			}
		}
		t.Add(fmt.Sprintf("%.2g to %.3g", float64(previous.puts)/float64(first), float64(peak.puts)/float64(first)),
			mebibytes(peak.puts*kib), mebibytes(peak.rss), mebibytes(peak.disk))
	}
	return t.String()
}
