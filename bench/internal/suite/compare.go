package suite

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
)

type comparison struct {
	*Suite
	alone                          bool
	keepMiB, memoryMiB, historyMiB int64
	probe                          time.Duration
	connections, idleRings, leased int

	disks *system.Disks // while a table with throttled rows runs
}

// An outcome is a row's runs, and those of its peer unless mrpd ran alone.
type outcome struct {
	ours, theirs trials
	connections  int // to the peer
}

func setupCompare(s *Suite, f *flag.FlagSet) func(context.Context) error {
	c := &comparison{Suite: s}
	s.timing(f, time.Second, 3*time.Second, 3)
	f.BoolVar(&c.alone, "alone", false, "run mrpd without the peers")
	f.Int64Var(&c.keepMiB, "keep", 2048, "the retention of groups and streams on disk, in `MiB`")
	f.Int64Var(&c.memoryMiB, "keep-memory", 128, "their retention in memory, in `MiB`")
	s.fills(f, 8*time.Second)
	f.DurationVar(&c.probe, "probe", time.Second, "the length of each try of a peer's number of connections, and of each of the machine's limits")
	f.IntVar(&c.connections, "connections", 0, "the connections of many callers to a peer (default: the best of 1, 4 and 16)")
	f.IntVar(&c.idleRings, "rings", 1000, "rings: how many idle rings")
	f.Int64Var(&c.historyMiB, "history", 32, "history and leases: the bound on each partition's history, in `MiB`")
	f.IntVar(&c.leased, "leases", 100_000, "leases: how many")
	return c.run
}

func (c *comparison) run(ctx context.Context) error {
	chosen, err := c.chosen()
	err = errors.Join(err, positive("keep", int(c.keepMiB)), positive("keep-memory", int(c.memoryMiB)), positive("probe", c.probe),
		positive("rings", c.idleRings), positive("history", int(c.historyMiB)), positive("leases", c.leased))
	if err != nil {
		return err
	}
	if _, err := c.Lab.Binary(ctx); err != nil {
		return err
	}
	var parts []part
	for _, t := range chosen {
		parts = append(parts, part{t.name, func(ctx context.Context) (string, error) {
			if t.run != nil {
				return t.run(c, ctx)
			}
			return c.tabulate(ctx, t)
		}})
	}
	return c.runEach(ctx, parts)
}

// chosen returns the tables that -only names, and those of which it names rows, with only these rows.
func (c *comparison) chosen() (chosen []table, err error) {
	var names []string
	for _, t := range tables {
		names = append(names, t.name)
		for _, r := range t.rows {
			names = append(names, r.name)
		}
	}
	if names, err = choose(c.Suite, names, func(name string) string { return name }); err != nil {
		return nil, err
	}
	for _, t := range tables {
		all := len(t.rows)
		if !slices.Contains(names, t.name) {
			t.rows = slices.DeleteFunc(slices.Clone(t.rows), func(r row) bool { return !slices.Contains(names, r.name) })
			if len(t.rows) == 0 {
				continue
			}
		}
		if c.write && (len(t.rows) < all || c.alone) {
			return nil, fmt.Errorf("-write replaces the whole table %s, so it needs every row and system of that", t.name)
		}
		chosen = append(chosen, t)
	}
	return chosen, nil
}

// tabulate runs a table's rows. A work that fails does not stop the rest.
func (c *comparison) tabulate(ctx context.Context, t table) (markdown string, err error) {
	var limits *system.Limits
	var setup string
	if t.limits {
		measured, err := c.Lab.Limits(c.probe)
		if err != nil {
			return "", err
		}
		limits = &measured
		setup = fmt.Sprintf("The machine: %d cores; synced sequential writes %s MB/s; a 4 KiB append and sync %s ms; loopback TCP %s MB/s.\n\n",
			runtime.NumCPU(), report.Number(limits.Disk/1e6), report.Number(limits.Sync.Seconds()*1e3), report.Number(limits.TCP/1e6))
	}
	if t.rows[0].kind == throttledPut {
		if c.disks, err = c.Lab.Disks(ctx, len(diskNames), diskSpeed*1e6); err != nil {
			return "", fmt.Errorf("throttled disks need root, loop devices and cgroup v1's blkio: %w", err)
		}
		defer closing(c.disks, &err)
	}
	outcomes, fills := map[string]outcome{}, false
	for _, group := range turns(t.rows) {
		if failed := c.takeTurns(ctx, group, !c.alone && !t.alone, outcomes); failed != nil {
			err = errors.Join(err, fmt.Errorf("%v: %w", group[0].work, failed))
		}
		if ctx.Err() != nil {
			return "", context.Cause(ctx)
		}
		fills = fills || c.fillRequests > 0
	}
	if fills {
		c.filling(fullLoad, kib) // so that the method tells of it
	}
	for _, part := range []report.Table{besidePeers(t.rows, outcomes, limits), shares(t.rows, outcomes)} {
		if len(part) > 1 {
			markdown += part.String() + "\n"
		}
	}
	all, notes := figures(t.rows, outcomes)
	return fmt.Sprintf("%s%s%v\n%s\n\n%s", markdown, setup, all, c.method(), notes), err
}

// figures lists the rows that ran, with each work's peer after its last.
func figures(rows []row, outcomes map[string]outcome) (t report.Table, notes string) {
	t.Add("Work × callers", "System", "Requests/s", "p50, ms", "p99, ms")
	list := func(what fmt.Stringer, system string, ts trials) {
		if ts != nil {
			t.Add(what.String(), system, spread(ts.rate()), spread(ts.millis(0.5)), spread(ts.millis(0.99)))
			notes += caveats(fmt.Sprintf("%v (%s)", what, system), ts)
		}
	}
	for i, r := range rows {
		o := outcomes[r.name]
		list(r, "mrpd", o.ours)
		if !slices.ContainsFunc(rows[i+1:], func(later row) bool { return later.work == r.work }) {
			list(r.work, fmt.Sprintf("%s, connections: %d", r.kind.peer, o.connections), o.theirs)
		}
	}
	return t, notes
}

// turns gathers the rows that take turns: each joins an earlier one that has its work, or is its base.
func turns(rows []row) (groups [][]row) {
	for _, r := range rows {
		related := func(earlier row) bool { return earlier.work == r.work || earlier.name == r.base }
		if i := slices.IndexFunc(groups, func(g []row) bool { return slices.ContainsFunc(g, related) }); i >= 0 {
			groups[i] = append(groups[i], r)
		} else {
			groups = append(groups, []row{r})
		}
	}
	return groups
}

// takeTurns runs some rows and, if peers is set, the peer of each of their works. It adds their outcomes.
func (c *comparison) takeTurns(ctx context.Context, group []row, peers bool, outcomes map[string]outcome) (err error) {
	if c.filling(0, 0); group[0].kind.fills {
		c.filling(group[0].callers, group[0].size)
	}
	var ours, theirs []contender
	connections, turn := map[work]int{}, map[work]int{}
	for _, r := range group {
		if w := r.work; peers && w.kind.peer != "" && turn[w] == 0 {
			if connections[w], err = c.bestConnections(ctx, w); err != nil {
				return err
			}
			turn[w] = len(group) + len(theirs)
			theirs = append(theirs, func(ctx context.Context) (trial, error) {
				ts, err := c.theirs(ctx, c.Suite, w, connections[w])
				return ts[0], err
			})
		}
		ours = append(ours, c.ours(r, cmp.Or(connections[r.work], max(c.connections, 1))))
	}
	results, err := c.interleave(ctx, slices.Concat(ours, theirs)...)
	if err != nil {
		return err
	}
	for i, r := range group {
		o := outcome{ours: results[i], connections: connections[r.work]}
		if turn[r.work] > 0 {
			o.theirs = results[turn[r.work]]
		}
		outcomes[r.name] = o
	}
	return nil
}
