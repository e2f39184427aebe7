package suite

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"runtime"
	"time"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
)

const (
	kib      = 1 << 10
	mib      = 1 << 20
	fullLoad = 512 // callers
	putKeys  = 1 << 16
	getKeys  = 1 << 12
)

type kind int

const (
	multicastSync kind = iota
	multicastMemory
	storePut
	storeGet
	logAppend
)

func (k kind) String() string {
	return [...]string{"multicast, sync", "multicast, memory", "store put", "store get", "log append"}[k]
}

func (k kind) peer() string {
	if k == storePut || k == storeGet {
		return "etcd"
	}
	return "NATS"
}

// A row is a line of the comparison. Its target bounds the ratio to the peer: of
// p50 from above if there is one caller, and otherwise of throughput from below.
type row struct {
	name          string
	kind          kind
	size, callers int
	target        float64
}

var rows = []row{
	{"sync", multicastSync, kib, fullLoad, 2},
	{"sync-1", multicastSync, kib, 1, 1},
	{"memory", multicastMemory, kib, fullLoad, 5},
	{"memory-32k", multicastMemory, 32 * kib, 64, 4},
	{"put", storePut, kib, fullLoad, 5},
	{"get", storeGet, kib, fullLoad, 5},
	{"put-1", storePut, kib, 1, 1},
	{"get-1", storeGet, kib, 1, 1},
	{"append", logAppend, kib, fullLoad, 1.5},
}

func (r row) String() string { return fmt.Sprintf("%v, %d KiB × %d", r.kind, r.size/kib, r.callers) }

// judge returns the ratio that the target bounds, and whether the target and the
// rule for p99 are met.
func (r row) judge(ours, theirs trials) (ratio float64, met, tailMet bool) {
	tailMet = ours.millis(0.99).Median <= theirs.millis(0.99).Median
	if r.callers == 1 {
		ratio = ours.millis(0.5).Median / theirs.millis(0.5).Median
		return ratio, ratio <= r.target, tailMet
	}
	ratio = ours.rate().Median / theirs.rate().Median
	return ratio, ratio >= r.target, tailMet
}

type comparison struct {
	*Suite
	alone              bool
	keepMiB, memoryMiB int64
	probe              time.Duration
}

func setupCompare(s *Suite, f *flag.FlagSet) func(context.Context) error {
	c := &comparison{Suite: s}
	s.timing(f, time.Second, 3*time.Second, 3)
	f.BoolVar(&c.alone, "alone", false, "run mrpd without the peers")
	f.Int64Var(&c.keepMiB, "keep", 2048, "the retention of groups and streams on disk, in `MiB`")
	f.Int64Var(&c.memoryMiB, "keep-memory", 128, "their retention in memory, in `MiB`")
	s.fills(f, 8*time.Second)
	f.DurationVar(&c.probe, "probe", time.Second, "the length of each try of a peer's number of connections, and of each of the machine's limits")
	return c.run
}

func (c *comparison) run(ctx context.Context) error {
	chosen, err := choose(c.Suite, rows, func(r row) string { return r.name })
	if err := errors.Join(err, c.whole(c.alone)); err != nil {
		return err
	}
	if c.keepMiB < 1 || c.memoryMiB < 1 || c.probe <= 0 {
		return errors.New("-keep, -keep-memory and -probe must be positive")
	}
	if _, err := c.Lab.Binary(ctx); err != nil {
		return err
	}
	limits, err := c.Lab.Limits(c.probe)
	if err != nil {
		return err
	}
	verdicts := report.Table{{"Work × callers", "Peer", "Ratio", "Target", "Met", "p99 no worse", "Share of disk", "Share of TCP"}}
	figures := report.Table{{"Work × callers", "System", "Requests/s", "p50, ms", "p99, ms"}}
	var notes string
	var failed error
	for _, r := range chosen {
		results, connections, err := c.runRow(ctx, r)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err != nil {
			c.logf("%s failed: %v", r.name, err)
			failed = errors.Join(failed, fmt.Errorf("row %s failed", r.name))
			verdicts.Add(r.String(), r.kind.peer(), "the run failed", "", report.Met(false), "", "", "")
			continue
		}
		names := []string{"mrpd", fmt.Sprintf("%s, connections: %d", r.kind.peer(), connections)}
		for i, ts := range results {
			figures.Add(r.String(), names[i], spread(ts.rate()), spread(ts.millis(0.5)), spread(ts.millis(0.99)))
			notes += caveats(fmt.Sprintf("%v (%s)", r, names[i]), ts)
		}
		verdicts.Add(r.verdict(results, limits)...)
	}
	machine := fmt.Sprintf("The machine: %d cores; synced sequential writes %s MB/s; a 4 KiB append and sync %s ms; loopback TCP %s MB/s.",
		runtime.NumCPU(), report.Number(limits.Disk/1e6), report.Number(limits.Sync.Seconds()*1e3), report.Number(limits.TCP/1e6))
	return errors.Join(failed, c.publish("compare", fmt.Sprintf("%v\n%s\n\n%v\n%s\n\n%s", verdicts, machine, figures, c.method(), notes)))
}

func (r row) verdict(results []trials, limits system.Limits) []string {
	cells := []string{r.String(), r.kind.peer(), "–", fmt.Sprintf("≥ %v×", r.target), "–", "–", "–", ""}
	if r.callers == 1 {
		cells[3] = fmt.Sprintf("p50 ≤ %v×", r.target)
	}
	if len(results) > 1 {
		ratio, met, tailMet := r.judge(results[0], results[1])
		cells[2], cells[4], cells[5] = report.Number(ratio)+"×", report.Met(met), report.Met(tailMet)
	}
	// A write crosses three connections and reaches three disks. A read crosses one.
	bytes := results[0].rate().Median * float64(r.size)
	if r.kind != storeGet {
		bytes *= 3
	}
	if r.kind != storeGet && r.kind != multicastMemory {
		cells[6] = report.Percent(bytes / limits.Disk)
	}
	cells[7] = report.Percent(bytes / limits.TCP)
	return cells
}

// runRow returns mrpd's runs and then the peer's, with the connections that suited it best.
func (c *comparison) runRow(ctx context.Context, r row) (results []trials, connections int, err error) {
	if c.filling(r.callers, r.size); r.kind == storeGet {
		c.filling(0, r.size)
	}
	contenders := []contender{c.ours(r)}
	if !c.alone {
		if connections, err = c.bestConnections(ctx, r); err != nil {
			return nil, 0, err
		}
		contenders = append(contenders, func(ctx context.Context) (trial, error) {
			ts, err := c.theirs(ctx, c.Suite, r, connections)
			return ts[0], err
		})
	}
	results, err = c.interleave(ctx, contenders...)
	return results, connections, err
}

func (c *comparison) keep(r row) int64 {
	if r.kind == multicastMemory {
		return c.memoryMiB * mib
	}
	return c.keepMiB * mib
}

func (c *comparison) ours(r row) contender {
	name, keep := r.name+" mrpd", c.keep(r)
	switch r.kind {
	case storePut, storeGet:
		return c.onStore(r, true)
	case logAppend:
		return c.onMrpd(name, logFile(logNames(2), false), r.callers, func(_ context.Context, m *system.Mrpd) (load.Work, error) {
			logs, err := m.Logs(logNames(2)...)
			return load.Appends(logs, r.callers, r.size, 0), err
		})
	}
	storage := "sync"
	if r.kind == multicastMemory {
		storage = "memory"
	}
	file := groupFile(fmt.Sprintf("storage: %s, retention: {size: %d}", storage, keep))
	return c.onMrpd(name, file, r.callers, func(ctx context.Context, m *system.Mrpd) (load.Work, error) {
		group, err := m.Group(ctx, 1, 1)
		return load.Appends(group, r.callers, r.size, keep), err
	})
}

func (s *Suite) onStore(r row, shared bool) contender {
	name := r.name + " mrpd"
	if !shared {
		name += " independent"
	}
	return s.onMrpd(name, storeFile(shared), r.callers, func(ctx context.Context, m *system.Mrpd) (load.Work, error) {
		store, err := m.Store(shared)
		if err != nil {
			return load.Work{}, err
		}
		return r.storeWork(ctx, store)
	})
}

func (r row) storeWork(ctx context.Context, store load.Store) (load.Work, error) {
	if r.kind == storePut {
		return load.NewTable(store, "key", putKeys, r.size).Puts(r.callers), nil
	}
	table := load.NewTable(store, "key", getKeys, r.size)
	return table.Gets(), table.Fill(ctx)
}

// theirs starts the row's peer, and makes a run with each number of connections.
// It returns as many trials, even with an error.
func (c *comparison) theirs(ctx context.Context, s *Suite, r row, connections ...int) (trials, error) {
	if r.kind.peer() == "etcd" {
		return onPeer(ctx, s, r, connections, c.Peers.Etcd, r.storeWork)
	}
	keep := c.keep(r)
	return onPeer(ctx, s, r, connections,
		func(ctx context.Context) (system.Peer[load.Stream], error) {
			return c.Peers.NATS(ctx, r.kind == multicastMemory, keep)
		},
		func(_ context.Context, stream load.Stream) (load.Work, error) {
			return load.Appends(stream, r.callers, r.size, keep), nil
		})
}

func onPeer[T any](ctx context.Context, s *Suite, r row, connections []int,
	start func(context.Context) (system.Peer[T], error), work func(context.Context, T) (load.Work, error),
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
		w, err := work(ctx, driver)
		if err != nil {
			return ts, err
		}
		if ts[i], err = s.measure(ctx, fmt.Sprintf("%s %s ×%d", r.name, r.kind.peer(), n), peer, r.callers, w); err != nil {
			return ts, err
		}
	}
	return ts, nil
}

// bestConnections tries a few numbers of connections to the peer, briefly.
func (c *comparison) bestConnections(ctx context.Context, r row) (int, error) {
	if r.callers == 1 {
		return 1, nil
	}
	brief := *c.Suite
	brief.warmup, brief.duration, brief.fillTime = c.probe/2, c.probe, 0
	counts := []int{1, 4, 16}
	tries, err := c.theirs(ctx, &brief, r, counts...)
	best := 0
	for i, t := range tries {
		if t.Rate() > tries[best].Rate() {
			best = i
		}
	}
	return counts[best], err
}
