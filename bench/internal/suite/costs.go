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

type costs struct {
	*Suite
	geography
	idleFor, settle, loadFor time.Duration
	values, times            int
}

func setupCosts(s *Suite, f *flag.FlagSet) func(context.Context) error {
	c := &costs{Suite: s}
	s.timing(f, 500*time.Millisecond, 2*time.Second, 3)
	s.fills(f, 6*time.Second)
	c.flags(f)
	f.DurationVar(&c.idleFor, "idle", 10*time.Second, "idle: how long to watch")
	f.DurationVar(&c.settle, "settle", 3*time.Second, "idle: how long to wait first")
	f.DurationVar(&c.loadFor, "load", 4*time.Second, "memory: the time of the first reading; the second is at ten times that")
	f.IntVar(&c.values, "values", 1_000_000, "capacity: the values of 1,000 bytes to store")
	f.IntVar(&c.times, "times", 10, "overwrite: how many times the data of the first checkpoint to write")
	return func(ctx context.Context) error {
		if c.idleFor <= 0 || c.loadFor <= 0 || c.values < 1 || c.times < 3 {
			return errors.New("-idle, -load and -values must be positive, and -times at least 3")
		}
		return s.runParts(ctx, part{"merge", c.merge}, part{"idle", c.idle}, part{"regions", c.regions},
			part{"memory", c.memory}, part{"capacity", c.capacity}, part{"overwrite", c.overwrite})
	}
}

// merge measures puts with and without a shared ring that has nothing to order.
func (c *costs) merge(ctx context.Context) (string, error) {
	var results [2][]trials
	defer c.filling(0, 0)
	for i, r := range []row{{name: "merge-1", work: onePut}, {name: "merge", work: puts}} {
		r.loose = true // so that only the merge is measured
		apart := r
		apart.name, apart.independent = r.name+" independent", true
		c.filling(r.callers, r.size)
		var err error
		if results[i], err = c.interleave(ctx, c.onStore(apart), c.onStore(r)); err != nil {
			return "", err
		}
	}
	t := report.Table{{"Store put, 1 KiB", "Independent rings", "Idle shared ring", "Change"}}
	add := func(what string, without, with load.Spread) {
		change := with.Median/without.Median - 1
		t.Add(what, spread(without), spread(with), fmt.Sprintf("%+.0f%%", 100*change))
	}
	one, full := results[0], results[1]
	add("p50 of one caller, ms", one[0].millis(0.5), one[1].millis(0.5))
	add(fmt.Sprintf("Requests/s of %d callers", fullLoad), full[0].rate(), full[1].rate())
	return fmt.Sprintf("%v\n%s\n\n%s", t, c.method(), caveats("Store put", one[0], one[1], full[0], full[1])), nil
}

// regions measures one caller in the region that has no acceptor of the global ring.
func (c *costs) regions(ctx context.Context) (string, error) {
	const regions = 4
	wan := &system.WAN{OneWay: c.rtt / 2}
	results, err := c.interleave(ctx,
		c.inRegions("regions none", regionsFile(regions, false, 0), wan, 1, regions),
		c.inRegions("regions lead", regionsFile(regions, true, c.lead), wan, 1, regions),
		c.inRegions("regions no lead", regionsFile(regions, true, 0), wan, 1, regions))
	if err != nil {
		return "", err
	}
	t := report.Table{{"Global ring", "p50 of a local put, ms", "p99, ms", "Added to p50, ms"}}
	for i, name := range []string{"None", fmt.Sprintf("`lead: %v`", c.lead), "No lead"} {
		p50 := results[i].millis(0.5)
		cells := []string{name, spread(p50), spread(results[i].millis(0.99)), ""}
		if i > 0 {
			cells[3] = report.Number(p50.Median - results[0].millis(0.5).Median)
		}
		t.Add(cells...)
	}
	return fmt.Sprintf("%v\n%d regions, with a round trip of %v between them. %s\n\n%s",
		t, regions, c.rtt, c.method(), caveats("Local put", results...)), nil
}

// idle watches a `mrpd dev` that has nothing to do.
func (c *costs) idle(ctx context.Context) (_ string, err error) {
	dev, err := c.Lab.StartDev(ctx)
	if err != nil {
		return "", err
	}
	defer closing(dev, &err)
	var readings [2]idleReading
	for i, wait := range []time.Duration{c.settle, c.idleFor} {
		if err := load.Sleep(ctx, wait); err != nil {
			return "", err
		}
		if readings[i], err = readIdle(ctx, dev); err != nil {
			return "", err
		}
	}
	before, after := readings[0], readings[1]
	seconds := after.at.Sub(before.at).Seconds()
	var syncs float64
	for i := range after.syncs {
		syncs = max(syncs, (after.syncs[i]-before.syncs[i])/seconds)
	}
	t := report.Table{{fmt.Sprintf("Idle `mrpd dev`, over %v", c.idleFor), "Measured"}}
	add := func(what string, value float64) { t.Add(what, report.Number(value)) }
	add("CPU, % of a core", 100*(after.cpu-before.cpu).Seconds()/seconds)
	add("Syncs a second, on the busiest node", syncs)
	add("RSS, MiB", float64(after.rss)/mib)
	add("Growth of the data folder, KiB", float64(after.disk-before.disk)/kib)
	return t.String(), nil
}

type idleReading struct {
	at        time.Time
	cpu       time.Duration
	syncs     []float64 // by node
	rss, disk int64
}

func readIdle(ctx context.Context, dev *system.Dev) (r idleReading, err error) {
	for _, e := range dev.Endpoints {
		_, page, err := e.Get(ctx, "/metrics")
		if err != nil {
			return r, err
		}
		syncs, err := system.Sum(page, "mrpd_disk_syncs_total")
		if err != nil {
			return r, err
		}
		r.syncs = append(r.syncs, syncs)
	}
	cpu, err := system.CPU(dev.PIDs()...)
	if err != nil {
		return r, err
	}
	r.at, r.cpu = time.Now(), cpu[0]
	if r.rss, _, err = system.RSS(dev.PIDs()...); err != nil {
		return r, err
	}
	r.disk, err = system.DiskUse(dev.Data)
	return r, err
}
