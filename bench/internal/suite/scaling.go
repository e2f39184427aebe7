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
	"github.com/mrpd/mrpd/internal/check/sim"
)

const (
	mostDisks, mostRegions = 5, 4
	strictDistance         = 100 * time.Microsecond // between the nodes of different strict rings, beyond the usual delay
	diskSpeed              = 6                      // MB/s, of a throttled disk
)

type scaling struct {
	*Suite
	geography
	disk, link float64 // MB/s
	callers    int
}

func setupScaling(s *Suite, f *flag.FlagSet) func(context.Context) error {
	c := &scaling{Suite: s}
	s.timing(f, time.Second, 4*time.Second, 1)
	c.flags(f)
	f.Float64Var(&c.disk, "disk", diskSpeed, "the bandwidth of each disk, in `MB/s`")
	f.Float64Var(&c.link, "link", 1, "the bandwidth of each connection between nodes in regions, in `MB/s`")
	f.IntVar(&c.callers, "callers", 128, "the callers for each ring")
	return func(ctx context.Context) error {
		if err := errors.Join(positive("disk", c.disk), positive("link", c.link), positive("callers", c.callers), positive("rtt", c.rtt)); err != nil {
			return err
		}
		return s.runParts(ctx, part{"vertical", c.vertical}, part{"horizontal", c.horizontal}, part{"simulated", c.simulated})
	}
}

// A curve is throughput against a count of rings. The first count is 1.
type curve struct {
	title, unit string
	counts      []int
	rates       []load.Spread
}

func (c curve) linear(i int) float64 { return c.rates[0].Median * float64(c.counts[i]) }

func (c curve) table() report.Table {
	t := report.Table{{c.unit, c.title, "Of linear"}}
	for i, n := range c.counts {
		share := c.rates[i].Median / c.linear(i)
		t.Add(fmt.Sprint(n), spread(c.rates[i]), report.Percent(share))
	}
	return t
}

func (c curve) panel() report.Panel {
	ideal, measured := report.Series{Name: "linear", Colour: report.Grey, Dashed: true}, report.Series{Name: "mrpd"}
	for i, n := range c.counts {
		ideal.Add(float64(n), c.linear(i))
		measured.Add(float64(n), c.rates[i].Median)
	}
	return report.Panel{Title: c.title, XLabel: c.unit, Series: []report.Series{ideal, measured}}
}

// sweep measures a curve from 1 to most, and writes it up.
func (c *scaling) sweep(ctx context.Context, name, title, setup string, line curve, most int, at func(n int) contender) (string, error) {
	var contenders []contender
	for n := 1; n <= most; n++ {
		line.counts, contenders = append(line.counts, n), append(contenders, at(n))
	}
	results, err := c.interleave(ctx, contenders...)
	if err != nil {
		return "", err
	}
	for _, ts := range results {
		line.rates = append(line.rates, ts.rate())
	}
	image, err := c.chart(name, report.Chart{Title: title, Panels: []report.Panel{line.panel()}})
	return fmt.Sprintf("%s%v\n%s %d callers for each ring. %s\n\n%s",
		image, line.table(), setup, c.callers, c.method(), caveats(title, results...)), err
}

func (c *scaling) vertical(ctx context.Context) (_ string, err error) {
	disks, err := c.Lab.Disks(ctx, mostDisks, c.disk*1e6)
	if err != nil {
		return "", fmt.Errorf("throttled disks need root, loop devices and cgroup v1's blkio; -only simulated needs none: %w", err)
	}
	defer closing(disks, &err)
	setup := fmt.Sprintf("Each ring's disk is throttled to %v MB/s, which its three acceptors share.", c.disk)
	return c.sweep(ctx, "scaling-vertical", "Vertical scaling of dLog", setup, curve{title: "Appends of 1 KiB a second", unit: "Rings"},
		mostDisks, func(n int) contender { return c.onDisks(disks, logNames(n)) })
}

func (c *scaling) onDisks(disks *system.Disks, logs []string) contender {
	place := func(m *system.Mrpd) error { return disks.Place(m, logs...) }
	callers := c.callers * len(logs)
	return c.onMrpd(fmt.Sprint("vertical ", len(logs)), logFile(logs, true), callers, func(_ context.Context, m *system.Mrpd) (load.Work, error) {
		stream, err := m.Logs(logs...)
		return load.Appends(stream, callers, kib, 0), errors.Join(err, disks.Limit(m.PIDs()...))
	}, place)
}

func (c *scaling) horizontal(ctx context.Context) (string, error) {
	wan := &system.WAN{OneWay: c.rtt / 2, Bandwidth: c.link * 1e6}
	setup := fmt.Sprintf("Each connection between nodes is throttled to %v MB/s. The round trip between regions is %v, and the lead %v.",
		c.link, c.rtt, c.lead)
	return c.sweep(ctx, "scaling-horizontal", "Horizontal scaling of MRP-Store", setup, curve{title: "Puts of 1 KiB a second", unit: "Regions"},
		mostRegions, func(n int) contender {
			return c.inRegions(fmt.Sprint("horizontal ", n), regionsFile(n, true, c.lead), wan, c.callers, []int{1, 2, 3, 4}[:n]...)
		})
}

func (c *scaling) simulated(ctx context.Context) (string, error) {
	// A simulated acceptor has a disk to itself, so it gets its third of a real one.
	vertical := sim.Scaling{Bandwidth: sim.Bandwidth{Disk: c.disk * 1e6 / 3}}
	horizontal := sim.Scaling{Bandwidth: sim.Bandwidth{Link: c.link * 1e6}, Distance: c.rtt / 2, Lead: c.lead}
	strict := sim.Scaling{Bandwidth: vertical.Bandwidth, Distance: strictDistance, Strict: true}
	curves := []curve{{unit: "Rings on three nodes"}, {unit: "Regions"}, {unit: "Strict rings on their own nodes"}}
	notes := report.Table{{"Strict rings", "Notes between nodes a second", "For each message"}}
	chart, tables := report.Chart{Title: "Scaling in the simulator"}, ""
	for i, s := range []sim.Scaling{vertical, horizontal, strict} {
		line := &curves[i]
		line.title, line.counts = "Messages of 1 KiB delivered a second", []int{1, 2, 4, 8, 16, 32}
		s.Callers, s.Size, s.Warmup, s.Duration = c.callers, kib, c.warmup, c.duration
		for _, s.Rings = range line.counts {
			rates, err := s.Run()
			if err := errors.Join(err, ctx.Err()); err != nil {
				return "", err
			}
			rate := rates.Messages
			if s.Strict {
				notes.Add(fmt.Sprint(s.Rings), report.Number(rates.Notes), fmt.Sprintf("%.2f", rates.Notes/rate))
			}
			c.logf("simulated, %s: %d  %.0f/s", line.unit, s.Rings, rate)
			line.rates = append(line.rates, load.Spread{Min: rate, Median: rate, Max: rate})
		}
		chart.Panels, tables = append(chart.Panels, line.panel()), tables+line.table().String()+"\n"
	}
	image, err := c.chart("scaling-simulated", chart)
	return fmt.Sprintf("%s%s%s\nOn three nodes and in strict rings, each acceptor's disk takes %s MB/s. In regions, each link takes %v MB/s, the round trip between "+
		"regions is %v and the lead %v. %d callers for each ring; %v of simulated time, after %v of warm-up.",
		image, tables, notes, report.Number(c.disk/3), c.link, c.rtt, c.lead, c.callers, c.duration, c.warmup), err
}
