package suite

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
)

const (
	leaseGap      = 100 * time.Microsecond // between the ends of two leases
	leasePatience = 3 * time.Second        // after the last is due
)

// A leaseRun is puts before and while many leases live, and how late those leases then end.
type leaseRun struct {
	without, with trial
	late          load.Window
}

// leases makes one run of each system, as it takes the leases' whole life.
func (c *comparison) leases(ctx context.Context) (string, error) {
	ours, err := c.ourLeases(ctx)
	if err != nil {
		return "", err
	}
	theirs, connections := make([]string, 7), 0
	if !c.alone {
		if connections, err = c.bestConnections(ctx, puts); err != nil {
			return "", err
		}
		run, err := c.theirLeases(ctx, connections)
		if err != nil {
			return "", err
		}
		theirs = run.column()
	}
	t := report.Table{{report.Number(float64(c.leased)) + " leases", "mrpd", "etcd"}}
	own := ours.column()
	for i, what := range []string{
		"Puts/s with none", "Puts/s while all are live", "Ratio",
		fmt.Sprintf("Ended by %v after the last was due", leasePatience),
		"How late those were: p50, ms", "p99, ms", "The latest, ms",
	} {
		t.Add(what, own[i], theirs[i])
	}
	return fmt.Sprintf("%v\nOne run of %v for each rate, from %d callers; connections to etcd: %d.\n\n%s",
		t, c.duration, fullLoad, connections, caveats("Puts beside leases", trials{ours.without, ours.with})), nil
}

func (r leaseRun) ratio() float64 { return r.with.Rate() / r.without.Rate() }

func (r leaseRun) column() []string {
	return []string{
		report.Number(r.without.Rate()), report.Number(r.with.Rate()), report.Number(r.ratio()) + "×", fmt.Sprint(len(r.late.Took)),
		report.Number(r.late.Millis(0.5)), report.Number(r.late.Millis(0.99)), report.Number(r.late.Millis(1)),
	}
}

func (c *comparison) ourLeases(ctx context.Context) (_ leaseRun, err error) {
	// A small history is full before the first run, so that the second is not the only one to cut it.
	m, err := c.Lab.StartMrpd(ctx, layout{history: c.historyMiB * mib}.file())
	if err != nil {
		return leaseRun{}, err
	}
	defer closing(m, &err)
	store, err := m.Store(true)
	if err != nil {
		return leaseRun{}, err
	}
	return c.withLeases(ctx, "mrpd", m, store)
}

func (c *comparison) theirLeases(ctx context.Context, connections int) (_ leaseRun, err error) {
	etcd, err := c.startEtcd(ctx, false)
	if err != nil {
		return leaseRun{}, err
	}
	defer closing(etcd, &err)
	store, err := etcd.Connect(ctx, connections)
	if err != nil {
		return leaseRun{}, err
	}
	return c.withLeases(ctx, "etcd", etcd, store)
}

func (c *comparison) withLeases(ctx context.Context, name string, cluster system.Cluster, store load.FullStore) (r leaseRun, err error) {
	work := load.NewTable(store, "key", putKeys, kib).Puts(fullLoad)
	c.filling(fullLoad, kib)
	if r.without, err = c.measure(ctx, "no leases "+name, cluster, fullLoad, work); err != nil {
		return r, err
	}
	// A lease takes two writes. None may end until those and the second run are over, with time to spare.
	granting := time.Duration(2 * float64(c.leased) / r.without.Rate() * float64(time.Second))
	first := time.Now().Add(granting*3/2 + c.warmup + c.duration + 8*time.Second)
	leases, err := load.GrantLeases(ctx, store, c.leased, first, time.Duration(c.leased)*leaseGap)
	if err != nil {
		return r, err
	}
	defer leases.Close()
	if time.Until(first) < c.warmup+c.duration {
		return r, errors.New("the grants took so long that leases would end during the run")
	}
	c.filling(0, 0)
	if r.with, err = c.measure(ctx, "leases "+name, cluster, fullLoad, work); err != nil {
		return r, err
	}
	r.late, err = leases.Await(leasePatience)
	return r, err
}
