// Package suite holds the benchmarks. docs/benchmarks.md describes their method.
package suite

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
)

// A Command is one benchmark.
type Command struct {
	Name, Summary string
	// Setup adds the command's own flags, and returns what runs it.
	Setup func(*Suite, *flag.FlagSet) func(context.Context) error
}

// Commands lists the benchmarks.
var Commands = []Command{
	{"compare", "mrpd beside NATS JetStream and etcd", setupCompare},
	{"costs", "the cost of merging, of idling and of regions; memory and disk use", setupCosts},
	{"ring", "one ring, by message size, storage mode and batching", setupRing},
	{"ycsb", "YCSB A to F, beside etcd", setupYCSB},
	{"scaling", "throughput by rings and by regions, real and simulated", setupScaling},
	{"recovery", "throughput while a replica fails and recovers", setupRecovery},
	{"grow", "a store that gains partitions under load", setupGrow},
}

// A Suite is the settings and the tools that the commands share.
type Suite struct {
	Lab      *system.Lab
	Peers    system.Peers
	Out, Log io.Writer // for results, and for progress

	warmup, duration time.Duration
	fillTime         time.Duration // the warm-up goes on for this long, or
	fillRequests     int64         // until this many are acknowledged
	repeats          int
	only             string
	write            bool
	profiles, images string
}

// Flags adds the flags that every command has.
func (s *Suite) Flags(f *flag.FlagSet) {
	f.StringVar(&s.only, "only", "", "run only the `rows` or tables with these names, separated by commas")
	f.BoolVar(&s.write, "write", false, "put the results in docs/benchmarks.md")
	f.StringVar(&s.profiles, "profile", "", "keep CPU profiles of mrpd's nodes and of the driver in this `folder`")
	f.StringVar(&s.images, "img", filepath.Join(s.Lab.Root, "docs", "img"), "the `folder` for charts")
}

// timing adds the flags for the length and number of runs, with a command's defaults.
func (s *Suite) timing(f *flag.FlagSet, warmup, duration time.Duration, repeats int) {
	f.DurationVar(&s.warmup, "warmup", warmup, "the load before each run, which is not counted")
	f.DurationVar(&s.duration, "duration", duration, "the length of each run")
	f.IntVar(&s.repeats, "repeats", repeats, "the runs for each figure")
}

// fillBytes is what a system must write before its memory, and the page cache, have
// stopped growing. On some virtual machines, the first use of a page costs more than
// all the rest of a request.
const fillBytes = 512 * mib

// fills adds the flag that lets writers' warm-up go on. See filling.
func (s *Suite) fills(f *flag.FlagSet, limit time.Duration) {
	f.DurationVar(&s.fillTime, "fill", limit, "how long the warm-up of many writers may go on, until 512 MiB are written")
}

// filling has the runs that follow warm up with fillBytes, if they are of many writers.
func (s *Suite) filling(writers, size int) {
	if s.fillRequests = 0; writers > 1 {
		s.fillRequests = fillBytes / int64(size)
	}
}

// Prepare checks the flags once they are parsed.
func (s *Suite) Prepare() error {
	if s.warmup < 0 || s.duration <= 0 || s.repeats < 1 {
		return errors.New("-duration and -repeats must be positive, and -warmup cannot be negative")
	}
	if s.profiles == "" {
		return nil
	}
	s.Lab.Flags = append(s.Lab.Flags, "--pprof")
	return os.MkdirAll(s.profiles, 0o750)
}

// choose returns the rows that -only names, or all.
func choose[T any](s *Suite, rows []T, name func(T) string) ([]T, error) {
	if s.only == "" {
		return rows, nil
	}
	var names []string
	for _, row := range rows {
		names = append(names, name(row))
	}
	var chosen []T
	for wanted := range strings.SplitSeq(s.only, ",") {
		i := slices.Index(names, wanted)
		if i < 0 {
			return nil, fmt.Errorf("-only takes %s, not %q", strings.Join(names, ", "), wanted)
		}
		chosen = append(chosen, rows[i])
	}
	return chosen, nil
}

// whole refuses to put part of a table in the place of all of it.
func (s *Suite) whole(partial bool) error {
	if s.write && (partial || s.only != "") {
		return errors.New("-write replaces the whole table, so it needs every row and system")
	}
	return nil
}

// A part is a measurement with a block of its own in the page.
type part struct {
	name string
	run  func(context.Context) (markdown string, err error)
}

// runParts runs those parts that -only names, or all. One that fails does not stop the rest.
func (s *Suite) runParts(ctx context.Context, parts ...part) error {
	parts, err := choose(s, parts, func(p part) string { return p.name })
	return errors.Join(err, s.runEach(ctx, parts))
}

func (s *Suite) runEach(ctx context.Context, parts []part) (failed error) {
	for _, p := range parts {
		markdown, err := p.run(ctx)
		if err == nil {
			err = s.publish(p.name, markdown)
		} else if markdown != "" { // the rest of its rows are worth seeing, though not keeping
			s.logf("\n%s", markdown)
		}
		if err != nil {
			s.logf("%s failed: %v", p.name, err)
			failed = errors.Join(failed, fmt.Errorf("%s failed", p.name))
		}
		if ctx.Err() != nil {
			break
		}
	}
	return failed
}

func (s *Suite) logf(format string, args ...any) { _, _ = fmt.Fprintf(s.Log, format+"\n", args...) }

// publish prints a result and, with -write, puts it in its block of the page.
func (s *Suite) publish(block, markdown string) error {
	if _, err := fmt.Fprintf(s.Out, "\n%s\n", strings.TrimSpace(markdown)); err != nil || !s.write {
		return err
	}
	path := filepath.Join(s.Lab.Root, "docs", "benchmarks.md")
	old, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	page, err := report.Rewrite(string(old), block, markdown)
	if err != nil {
		return err
	}
	return os.WriteFile(path, []byte(page), 0o644)
}

// chart writes a chart, and returns the Markdown that shows it in the page.
func (s *Suite) chart(name string, c report.Chart) (string, error) {
	if err := os.MkdirAll(s.images, 0o755); err != nil {
		return "", err
	}
	err := os.WriteFile(filepath.Join(s.images, name+".svg"), []byte(c.SVG()), 0o644)
	return fmt.Sprintf("![%s](img/%s.svg)\n\n", c.Title, name), err
}

// method describes the runs behind a table.
func (s *Suite) method() string {
	runs := fmt.Sprintf("Medians of %d runs of %v, each", s.repeats, s.duration)
	if s.repeats == 1 {
		runs = fmt.Sprintf("One run of %v,", s.duration)
	}
	text := fmt.Sprintf("%s after %v of warm-up.", runs, s.warmup)
	if s.fillTime > s.warmup && s.fillRequests > 0 {
		text += fmt.Sprintf(" With many writers, the warm-up goes on until 512 MiB are written or %v have passed.", s.fillTime)
	}
	return text
}
