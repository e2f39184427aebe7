package suite

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
)

type comparison struct {
	*Suite
	alone              bool
	keepMiB, memoryMiB int64
	probe              time.Duration
	idleRings          int
}

// An outcome is a row's runs, and those of its peer unless mrpd ran alone.
type outcome struct{ ours, theirs trials }

func setupCompare(s *Suite, f *flag.FlagSet) func(context.Context) error {
	c := &comparison{Suite: s}
	s.timing(f, time.Second, 3*time.Second, 3)
	f.BoolVar(&c.alone, "alone", false, "run mrpd without the peers")
	f.Int64Var(&c.keepMiB, "keep", 2048, "the retention of groups and streams on disk, in `MiB`")
	f.Int64Var(&c.memoryMiB, "keep-memory", 128, "their retention in memory, in `MiB`")
	s.fills(f, 8*time.Second)
	f.DurationVar(&c.probe, "probe", time.Second, "the length of each try of a peer's number of connections, and of each of the machine's limits")
	f.IntVar(&c.idleRings, "rings", 1000, "rings: how many idle rings")
	return c.run
}

func (c *comparison) run(ctx context.Context) error {
	// Two measurements have tables of their own, and are chosen like rows.
	parts := map[string]func(context.Context) (string, error){"follow": c.follow, "rings": c.manyRings}
	chosen, err := choose(c.Suite, slices.Concat(rows, []row{{name: "follow"}, {name: "rings"}}), func(r row) string { return r.name })
	if err != nil {
		return err
	}
	if c.keepMiB < 1 || c.memoryMiB < 1 || c.probe <= 0 || c.idleRings < 1 {
		return errors.New("-keep, -keep-memory, -probe and -rings must be positive")
	}
	if _, err := c.Lab.Binary(ctx); err != nil {
		return err
	}
	var tableRows []row
	var others []part
	for _, r := range chosen {
		if run := parts[r.name]; run != nil {
			others = append(others, part{r.name, run})
		} else {
			tableRows = append(tableRows, r)
		}
	}
	if len(tableRows) > 0 || c.alone {
		if err := c.whole(c.alone); err != nil {
			return err
		}
	}
	if len(tableRows) > 0 {
		err = c.table(ctx, tableRows)
	}
	return errors.Join(err, c.runEach(ctx, others))
}

// table runs some rows. A work that fails does not stop the rest.
func (c *comparison) table(ctx context.Context, chosen []row) (failed error) {
	limits, err := c.Lab.Limits(c.probe)
	if err != nil {
		return err
	}
	outcomes := map[string]outcome{}
	figures := report.Table{{"Work × callers", "System", "Requests/s", "p50, ms", "p99, ms"}}
	var notes string
	list := func(what fmt.Stringer, system string, ts trials) {
		figures.Add(what.String(), system, spread(ts.rate()), spread(ts.millis(0.5)), spread(ts.millis(0.99)))
		notes += caveats(fmt.Sprintf("%v (%s)", what, system), ts)
	}
	for _, same := range byWork(chosen) {
		w := same[0].work
		results, connections, err := c.takeTurns(ctx, same)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err != nil {
			c.logf("%v failed: %v", w, err)
			failed = errors.Join(failed, fmt.Errorf("%v failed", w))
			continue
		}
		var theirs trials
		if connections > 0 {
			theirs = results[len(same)]
		}
		for i, r := range same {
			outcomes[r.name] = outcome{results[i], theirs}
			list(r, "mrpd", results[i])
		}
		if theirs != nil {
			list(w, fmt.Sprintf("%s, connections: %d", w.kind.peer(), connections), theirs)
		}
	}
	machine := fmt.Sprintf("The machine: %d cores; synced sequential writes %s MB/s; a 4 KiB append and sync %s ms; loopback TCP %s MB/s.",
		runtime.NumCPU(), report.Number(limits.Disk/1e6), report.Number(limits.Sync.Seconds()*1e3), report.Number(limits.TCP/1e6))
	return errors.Join(failed, c.publish("compare", fmt.Sprintf("%v\n%v\n%s\n\n%v\n%s\n\n%s",
		verdicts(chosen, outcomes, limits), shares(chosen, outcomes), machine, figures, c.method(), notes)))
}

// byWork gathers the rows that have the same work, in the order of their first.
func byWork(rows []row) (groups [][]row) {
	for _, r := range rows {
		if i := slices.IndexFunc(groups, func(g []row) bool { return g[0].work == r.work }); i >= 0 {
			groups[i] = append(groups[i], r)
		} else {
			groups = append(groups, []row{r})
		}
	}
	return groups
}

// takeTurns returns the runs of some rows of one work, and then the peer's, with the
// connections that suited it best. Without a peer there are no connections.
func (c *comparison) takeTurns(ctx context.Context, same []row) (results []trials, connections int, err error) {
	w := same[0].work
	if c.filling(0, 0); w.kind != storeGet && w.kind != ping {
		c.filling(w.callers, w.size)
	}
	var contenders []contender
	for _, r := range same {
		contenders = append(contenders, c.ours(r))
	}
	if !c.alone && w.kind.peer() != "" {
		if connections, err = c.bestConnections(ctx, w); err != nil {
			return nil, 0, err
		}
		contenders = append(contenders, func(ctx context.Context) (trial, error) {
			ts, err := c.theirs(ctx, c.Suite, w, connections)
			return ts[0], err
		})
	}
	results, err = c.interleave(ctx, contenders...)
	return results, connections, err
}

func (c *comparison) keep(w work) int64 {
	if w.kind == multicastMemory {
		return c.memoryMiB * mib
	}
	return c.keepMiB * mib
}

func (c *comparison) groupFile(w work) string {
	storage := "sync"
	if w.kind == multicastMemory {
		storage = "memory"
	}
	return groupFile(fmt.Sprintf("storage: %s, retention: {size: %d}", storage, c.keep(w)))
}

func (c *comparison) ours(r row) contender {
	name := r.name + " mrpd"
	switch r.kind {
	case storePut, storeGet:
		return c.onStore(r, true)
	case logAppend:
		return c.onMrpd(name, logFile(logNames(2), false), r.callers, func(_ context.Context, m *system.Mrpd) (load.Work, error) {
			logs, err := m.Logs(logNames(2)...)
			return load.Appends(logs, r.callers, r.size, 0), err
		})
	case ping:
		return c.onMrpd(name, c.groupFile(r.work), r.callers, func(ctx context.Context, m *system.Mrpd) (load.Work, error) {
			callers, err := m.Thrift(ctx, r.callers)
			return callers.Pings(), err
		})
	}
	return c.onMrpd(name, c.groupFile(r.work), r.callers, func(ctx context.Context, m *system.Mrpd) (load.Work, error) {
		group, err := m.Group(ctx, 1, 1)
		if err == nil && r.thrift {
			var callers system.Callers
			callers, err = m.Thrift(ctx, r.callers)
			group = callers.Group(1, group)
		}
		return load.Appends(group, r.callers, r.size, c.keep(r.work)), err
	})
}

func (s *Suite) onStore(r row, shared bool) contender {
	name := r.name + " mrpd"
	if !shared {
		name += " independent"
	}
	return s.onMrpd(name, storeFile(r.partitions, shared), r.callers, func(ctx context.Context, m *system.Mrpd) (load.Work, error) {
		store, err := m.Store(shared)
		if err == nil && r.thrift {
			var callers system.Callers
			callers, err = m.Thrift(ctx, r.callers)
			store = callers.Store(store)
		}
		if err != nil {
			return load.Work{}, err
		}
		return r.onStore(ctx, store)
	})
}

// theirs starts the work's peer, and makes a run with each number of connections.
// It returns as many trials, even with an error.
func (c *comparison) theirs(ctx context.Context, s *Suite, w work, connections ...int) (trials, error) {
	if w.kind.peer() == "etcd" {
		return onPeer(ctx, s, w, connections, c.Peers.Etcd, w.onStore)
	}
	keep := c.keep(w)
	return onPeer(ctx, s, w, connections,
		func(ctx context.Context) (system.Peer[load.Feed], error) {
			return c.Peers.NATS(ctx, w.kind == multicastMemory, keep)
		},
		func(_ context.Context, stream load.Feed) (load.Work, error) {
			return load.Appends(stream, w.callers, w.size, keep), nil
		})
}

func onPeer[T any](ctx context.Context, s *Suite, w work, connections []int,
	start func(context.Context) (system.Peer[T], error), prepare func(context.Context, T) (load.Work, error),
) (ts trials, err error) {
	ts = make(trials, len(connections))
	peer, err := start(ctx)
	if err != nil {
		return ts, err
	}
	defer closing(peer, &err)
	for i, n := range connections {
		driver, err := peer.Connect(ctx, n)
		if err != nil {
			return ts, err
		}
		requests, err := prepare(ctx, driver)
		if err != nil {
			return ts, err
		}
		if ts[i], err = s.measure(ctx, fmt.Sprintf("%s ×%d", w.kind.peer(), n), peer, w.callers, requests); err != nil {
			return ts, err
		}
	}
	return ts, nil
}

// bestConnections tries a few numbers of connections to the peer, briefly.
func (c *comparison) bestConnections(ctx context.Context, w work) (int, error) {
	if w.callers == 1 {
		return 1, nil
	}
	brief := *c.Suite
	brief.warmup, brief.duration, brief.fillTime = c.probe/2, c.probe, 0
	counts := []int{1, 4, 16}
	tries, err := c.theirs(ctx, &brief, w, counts...)
	best := 0
	for i, t := range tries {
		if t.Rate() > tries[best].Rate() {
			best = i
		}
	}
	return counts[best], err
}
