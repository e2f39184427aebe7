package suite

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
)

const checkTimeout = 5 * time.Minute

// A trial is one run.
type trial struct {
	load.Window
	cores    []float64 // used by each node, and last by the driver
	failed   int
	readBack float64 // the share of the acknowledged work that retention had kept
}

// trials are repeated runs of the same thing.
type trials []trial

func (ts trials) rate() load.Spread { return load.SpreadOf(ts, trial.Rate) }

func (ts trials) millis(share float64) load.Spread {
	return load.SpreadOf(ts, func(t trial) float64 { return t.Millis(share) })
}

// caveats says what a table's figures do not show, as Markdown list items.
func caveats(name string, runs ...trials) (list string) {
	ts, failed := slices.Concat(runs...), 0
	for _, t := range ts {
		failed += t.failed
	}
	if failed > 0 {
		list += fmt.Sprintf("- %s: %d requests failed, and are not counted.\n", name, failed)
	}
	if least := load.SpreadOf(ts, func(t trial) float64 { return t.readBack }).Min; least < 1 {
		list += fmt.Sprintf("- %s: retention left as little as %s of a run to be read back.\n", name, report.Percent(least))
	}
	return list
}

// spread writes a median with the range around it.
func spread(s load.Spread) string {
	if s.Min == s.Max {
		return report.Number(s.Median)
	}
	return fmt.Sprintf("%s (%s–%s)", report.Number(s.Median), report.Number(s.Min), report.Number(s.Max))
}

// measure warms a cluster up, measures it, and checks that it holds what it acknowledged.
func (s *Suite) measure(ctx context.Context, name string, c system.Cluster, callers int, work load.Work) (trial, error) {
	runtime.GC() // of the last run's garbage
	pids := append(c.PIDs(), os.Getpid())
	run := load.Start(ctx, callers, 0, work.Op)
	defer run.Stop()
	if err := load.Sleep(ctx, s.warmup); err != nil {
		return trial{}, err
	}
	for run.Acked() < s.fillRequests && run.Now() < s.fillTime && ctx.Err() == nil {
		time.Sleep(10 * time.Millisecond)
	}
	profiles := s.profile(ctx, name, c)
	before, err1 := system.CPU(pids...)
	from := run.Now()
	err2 := load.Sleep(ctx, s.duration)
	to := run.Now()
	after, err3 := system.CPU(pids...)
	record := run.Stop()
	if err := errors.Join(err1, err2, err3, profiles.Wait()); err != nil {
		return trial{}, err
	}

	t := trial{Window: record.Window(from, to), failed: record.Failed}
	if len(t.Took) == 0 {
		return t, errors.Join(fmt.Errorf("%s: nothing was acknowledged in %v", name, s.duration), record.FirstErr)
	}
	for i := range pids {
		t.cores = append(t.cores, float64(after[i]-before[i])/float64(t.Length))
	}
	s.logf("%-32s %8.0f/s  p50 %.2f ms  p99 %.2f ms  cores of nodes and driver %.2f",
		name, t.Rate(), t.Millis(0.5), t.Millis(0.99), t.cores)
	if t.failed > 0 {
		s.logf("%s: %d requests failed, such as: %v", name, t.failed, record.FirstErr)
	}
	var err error
	t.readBack, err = check(ctx, work)
	return t, err
}

func check(ctx context.Context, work load.Work) (readBack float64, err error) {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if readBack, err = work.Check(ctx); err != nil {
		err = fmt.Errorf("checking what was acknowledged: %w", err)
	}
	return readBack, err
}

// profile profiles mrpd's nodes and the driver for the length of a run, if -profile
// asks for that. A later run of the same name replaces the files.
func (s *Suite) profile(ctx context.Context, name string, c system.Cluster) *errgroup.Group {
	all := new(errgroup.Group)
	m, ours := c.(*system.Mrpd)
	if s.profiles == "" || !ours {
		return all
	}
	prefix := filepath.Join(s.profiles, strings.ReplaceAll(name, " ", "-"))
	seconds := max(s.duration/time.Second, 1)
	for _, e := range m.Endpoints {
		all.Go(func() error {
			url := fmt.Sprintf("http://%s/debug/pprof/profile?seconds=%d", e.HTTPAddr, seconds)
			return download(ctx, url, fmt.Sprintf("%s-node%d.prof", prefix, e.ID))
		})
	}
	all.Go(func() error {
		f, err := os.Create(prefix + "-driver.prof")
		if err != nil {
			return err
		}
		if err = pprof.StartCPUProfile(f); err == nil {
			err = load.Sleep(ctx, s.duration)
			pprof.StopCPUProfile()
		}
		return errors.Join(err, f.Close())
	})
	return all
}

func download(ctx context.Context, url, path string) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", url, response.Status)
	}
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = f.ReadFrom(response.Body)
	return errors.Join(err, f.Close())
}

// A contender makes one run, on a cluster of its own.
type contender func(context.Context) (trial, error)

// interleave has the contenders take turns, in an order that reverses each round.
func (s *Suite) interleave(ctx context.Context, contenders ...contender) ([]trials, error) {
	results := make([]trials, len(contenders))
	for round := range s.repeats {
		for turn := range contenders {
			if round%2 == 1 {
				turn = len(contenders) - 1 - turn
			}
			t, err := contenders[turn](ctx)
			if err != nil {
				return nil, err
			}
			results[turn] = append(results[turn], t)
		}
	}
	return results, nil
}

// onMrpd returns a contender that measures some work on a new cluster.
func (s *Suite) onMrpd(name, file string, callers int, work func(context.Context, *system.Mrpd) (load.Work, error),
	prepare ...func(*system.Mrpd) error,
) contender {
	return func(ctx context.Context) (_ trial, err error) {
		ctx, cancel := context.WithCancel(ctx) // ends what the work has started
		defer cancel()
		m, err := s.Lab.StartMrpd(ctx, file, prepare...)
		if err != nil {
			return trial{}, err
		}
		defer closing(m, &err)
		w, err := work(ctx, m)
		if err != nil {
			return trial{}, err
		}
		return s.measure(ctx, name, m, callers, w)
	}
}

// closing is for a deferred Close whose error matters.
func closing(c interface{ Close() error }, err *error) { *err = errors.Join(*err, c.Close()) }
