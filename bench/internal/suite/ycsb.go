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
	"github.com/mrpd/mrpd/bench/internal/ycsb"
)

// The systems of the experiment. etcd is last, so that -alone can drop it.
var ycsbSystems = []string{"mrpd, shared ring", "mrpd, independent rings", "etcd"}

type ycsbExperiment struct {
	*Suite
	records, callers, connections int
	alone                         bool
	workloads                     []ycsb.Workload
}

func setupYCSB(s *Suite, f *flag.FlagSet) func(context.Context) error {
	y := &ycsbExperiment{Suite: s}
	s.timing(f, 500*time.Millisecond, 3*time.Second, 1)
	f.IntVar(&y.records, "records", 20_000, "the records to load")
	f.IntVar(&y.callers, "callers", 100, "the number of callers")
	f.IntVar(&y.connections, "connections", 1, "the connections to etcd's leader")
	f.BoolVar(&y.alone, "alone", false, "run mrpd without etcd")
	return y.run
}

func (y *ycsbExperiment) run(ctx context.Context) (err error) {
	y.workloads, err = choose(y.Suite, ycsb.Workloads, func(w ycsb.Workload) string { return w.Name })
	err = errors.Join(err, y.whole(y.alone),
		positive("records", y.records), positive("callers", y.callers), positive("connections", y.connections))
	if err != nil {
		return err
	}
	results := make([][]trials, len(ycsbSystems)) // by system, then workload
	if y.alone {
		results = results[:len(results)-1]
	}
	for i := range results {
		results[i] = make([]trials, len(y.workloads))
	}
	for range y.repeats {
		for i := range results {
			if err := y.runSystem(ctx, i, results[i]); err != nil {
				return fmt.Errorf("%s: %w", ycsbSystems[i], err)
			}
		}
	}
	return y.report(results)
}

func (y *ycsbExperiment) runSystem(ctx context.Context, which int, results []trials) (err error) {
	var cluster system.Cluster
	var connect func() (load.FullStore, error)
	if shared := which == 0; ycsbSystems[which] == "etcd" {
		etcd, err := y.Peers.Etcd(ctx, "")
		if err != nil {
			return err
		}
		cluster, connect = etcd, func() (load.FullStore, error) { return etcd.Connect(ctx, y.connections) }
	} else {
		m, err := y.Lab.StartMrpd(ctx, layout{independent: !shared, loose: !shared}.file())
		if err != nil {
			return err
		}
		cluster, connect = m, func() (load.FullStore, error) { return m.Store(shared) }
	}
	defer closing(cluster, &err)
	store, err := connect()
	if err != nil {
		return err
	}
	db, err := ycsb.Load(ctx, store, y.records, y.callers)
	if err != nil {
		return err
	}
	for i, w := range y.workloads {
		work, err := db.Work(w)
		if err != nil {
			return err
		}
		t, err := y.measure(ctx, w.Name+" "+ycsbSystems[which], cluster, y.callers, work)
		if err != nil {
			return err
		}
		results[i] = append(results[i], t)
	}
	return nil
}

func (y *ycsbExperiment) report(results [][]trials) error {
	var names []string
	t := report.Table{{"Workload", "System", "Operations/s", "p50, ms", "p99, ms"}}
	for n, w := range y.workloads {
		names = append(names, w.Name)
		for i := range results {
			ts := results[i][n]
			t.Add(w.Name+": "+w.Mix, ycsbSystems[i], spread(ts.rate()), spread(ts.millis(0.5)), spread(ts.millis(0.99)))
		}
	}
	chart := report.Chart{Title: "YCSB", Panels: []report.Panel{
		{Title: "Operations a second", XLabel: "Workload", Categories: names, Bars: true},
		{Title: "p99 latency, ms", XLabel: "Workload", Categories: names, Bars: true},
	}}
	var notes string
	for i, byWorkload := range results {
		rates := report.Series{Name: ycsbSystems[i], Colour: i}
		tails := rates
		for n, ts := range byWorkload {
			rates.Add(float64(n), ts.rate().Median)
			tails.Add(float64(n), ts.millis(0.99).Median)
		}
		chart.Panels[0].Series, chart.Panels[1].Series = append(chart.Panels[0].Series, rates), append(chart.Panels[1].Series, tails)
		notes += caveats(ycsbSystems[i], byWorkload...)
	}
	image, err := y.chart("ycsb", chart)
	return errors.Join(err, y.publish("ycsb", fmt.Sprintf("%s%v\n%d records, %d callers; connections to etcd: %d. %s\n\n%s",
		image, t, y.records, y.callers, y.connections, y.method(), notes)))
}
