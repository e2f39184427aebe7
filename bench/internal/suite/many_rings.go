package suite

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
	"github.com/mrpd/mrpd/test/harness"
)

// An idleRun is what one cluster of idle rings cost.
type idleRun struct{ start, killed, frozen, cpu, rss float64 }

// manyRings measures three nodes that share many idle rings.
func (c *comparison) manyRings(ctx context.Context) (string, error) {
	runs := make([]idleRun, c.repeats)
	for i := range runs {
		if err := c.idleOnce(ctx, &runs[i]); err != nil {
			return "", err
		}
		c.logf("%-32s %+v", "rings mrpd", runs[i])
	}
	t := report.Table{{fmt.Sprintf("%d idle rings", c.idleRings), "Measured"}}
	add := func(what string, figure func(idleRun) float64) {
		t.Add(what, spread(load.SpreadOf(runs, figure)))
	}
	add("From `cluster apply` until all are ready, s", func(r idleRun) float64 { return r.start })
	add("CPU of the busiest node, % of a core", func(r idleRun) float64 { return r.cpu })
	add("RSS of the largest node, MiB", func(r idleRun) float64 { return r.rss })
	add("Failover when the coordinator is killed, s", func(r idleRun) float64 { return r.killed })
	add("Failover when it is frozen, s", func(r idleRun) float64 { return r.frozen })
	return fmt.Sprintf("%v\nMedians of %d runs. A failover ends when every ring has acknowledged a message.\n", t, c.repeats), nil
}

func (c *comparison) idleOnce(ctx context.Context, run *idleRun) error {
	err := c.withIdleRings(ctx, func(m *system.Mrpd) (err error) {
		run.start = m.Startup.Seconds()
		before, err1 := system.CPU(m.PIDs()...)
		err2 := load.Sleep(ctx, c.duration)
		after, err3 := system.CPU(m.PIDs()...)
		rss, _, err4 := system.RSS(m.PIDs()...)
		if err := errors.Join(err1, err2, err3, err4); err != nil {
			return err
		}
		for i := range after {
			run.cpu = max(run.cpu, 100*float64(after[i]-before[i])/float64(c.duration))
		}
		run.rss = float64(rss) / mib
		run.killed, err = c.failOver(ctx, m, (*harness.Process).Kill)
		return err
	})
	if err != nil {
		return err
	}
	return c.withIdleRings(ctx, func(m *system.Mrpd) (err error) {
		run.frozen, err = c.failOver(ctx, m, (*harness.Process).Freeze)
		return err
	})
}

// withIdleRings calls use with a new cluster that has been left alone for a while.
func (c *comparison) withIdleRings(ctx context.Context, use func(*system.Mrpd) error) (err error) {
	m, err := c.Lab.StartMrpd(ctx, plainRingsFile(c.idleRings))
	if err != nil {
		return err
	}
	defer closing(m, &err)
	if err := load.Sleep(ctx, c.duration); err != nil {
		return err
	}
	return use(m)
}

// failOver makes node 1 fail, which coordinates every ring, and returns the seconds until
// each has acknowledged a message through the other nodes.
func (c *comparison) failOver(ctx context.Context, m *system.Mrpd, fail func(*harness.Process) error) (float64, error) {
	survivors, err := m.Client(2, 3)
	if err != nil {
		return 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, system.StartTimeout)
	defer cancel()
	began := time.Now()
	if err := fail(m.Node(1).Process); err != nil {
		return 0, err
	}
	err = load.Each(ctx, c.idleRings, c.idleRings, func(ctx context.Context, _, i int) error {
		_, err := survivors.Multicast(ctx, uint32(i+1), []byte("x"))
		return err
	})
	return time.Since(began).Seconds(), err
}
