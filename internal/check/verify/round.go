package verify

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/linear"
)

const (
	// A round makes no more requests once it reaches either of these.
	roundRequests = 1000
	roundTime     = 2 * time.Second
	// burst is the requests that a caller makes in a row under a rate limit.
	burst = 4
	// retryPause follows a request that failed.
	retryPause = 100 * time.Millisecond
)

// drive runs rounds until ctx ends. Requests outlive ctx, so that its end makes no
// outcome unknown.
func (r *run) drive(ctx context.Context, w workload, total *Tally) (err error) {
	lasting := context.WithoutCancel(ctx)
	var lastFailure error
	for err == nil && ctx.Err() == nil {
		if err = r.persist(lasting, func(ctx context.Context) error { return w.begin(ctx, total.Rounds) }); err != nil {
			break
		}
		t := roundTally{Tally: *total}
		r.requests(ctx, w, &t)
		if t.lastFailure != nil {
			lastFailure = t.lastFailure
		}
		if err = errors.Join(w.finish(lasting), t.fatal); err == nil {
			*total = t.Tally
			total.Rounds++
			r.report(*total)
		}
	}
	if errors.Is(err, ErrViolation) {
		return fmt.Errorf("%w\nWhat the run wrote is kept as evidence, under %q", err, r.prefix)
	}
	if err == nil && total.Writes == 0 {
		err = errors.Join(fmt.Errorf("%w: no write was acknowledged", ErrInconclusive), lastFailure)
	}
	// After a failure, the cluster has had its time.
	cleaning, cancel := context.WithCancel(lasting)
	if err != nil {
		time.AfterFunc(r.Timeout, cancel)
	}
	defer cancel()
	if cleanErr := r.persist(cleaning, w.clean); cleanErr != nil {
		err = errors.Join(err, fmt.Errorf("what the run wrote may be left under %q: %w", r.prefix, cleanErr))
	}
	return err
}

func (r *run) report(t Tally) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.Progress != nil {
		r.Progress(t)
	}
}

// A roundTally is a Tally that callers share.
type roundTally struct {
	mu sync.Mutex
	Tally
	requests           int
	lastFailure, fatal error
}

// count notes a request, and reports whether its caller may make another. It may not
// after an unknown outcome, which bounds those in a round by the callers.
func (t *roundTally) count(e effect, err error) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.requests++
	switch {
	case err == nil:
		t.Operations++
		if e.write {
			t.Writes++
		}
		if e.spanning {
			t.Spanning++
		}
	case !passing(err):
		t.fatal = err
	case e.write && errors.Is(err, client.ErrOutcomeUnknown):
		t.Unknown++
		t.lastFailure = err
		return false
	default:
		t.Failed++
		t.lastFailure = err
	}
	return t.fatal == nil && t.requests < roundRequests
}

// requests makes a round's requests, and returns when all have ended.
func (r *run) requests(ctx context.Context, w workload, t *roundTally) {
	lasting := context.WithoutCancel(ctx)
	ctx, cancel := context.WithTimeout(ctx, roundTime)
	defer cancel()
	var callers sync.WaitGroup
	for caller := range r.Callers {
		callers.Go(func() {
			for n, more := 0, true; more && (n%burst != 0 || r.pace(ctx)); n++ {
				ctx, cancel := context.WithTimeout(lasting, r.Timeout)
				e, err := w.request(ctx, caller)
				cancel()
				if more = t.count(e, err); err != nil {
					time.Sleep(retryPause)
				}
			}
		})
	}
	callers.Wait()
}

// pace waits for the next burst, and reports whether ctx has lasted. All callers wake
// together, so that requests overlap however low the rate is.
func (r *run) pace(ctx context.Context) bool {
	if r.Rate > 0 {
		period := time.Duration(burst*r.Callers) * time.Second / time.Duration(r.Rate)
		sleep(ctx, time.Until(time.Now().Truncate(period).Add(period)))
	}
	return ctx.Err() == nil
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

// passing reports whether a fault of the cluster or the network, or a short history, can explain err.
func passing(err error) bool {
	if errors.Is(err, client.ErrWrongCluster) {
		return false
	}
	for _, kind := range []error{client.ErrUnavailable, client.ErrOverloaded, client.ErrOutcomeUnknown, client.ErrCompacted, context.DeadlineExceeded} {
		if errors.Is(err, kind) {
			return true
		}
	}
	return false
}

// persist repeats f, which must be safe to repeat, through faults.
func (r *run) persist(ctx context.Context, f func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, r.Patience)
	defer cancel()
	for limit := r.Timeout; ; limit = min(2*limit, r.Patience) { // f may be many requests
		attempt, cancel := context.WithTimeout(ctx, limit)
		err := f(attempt)
		cancel()
		if err == nil || !passing(err) {
			return err
		}
		if sleep(ctx, retryPause); ctx.Err() != nil {
			return fmt.Errorf("%w: the cluster has stopped answering: %w", ErrInconclusive, err)
		}
	}
}

// verdict returns the error that a check amounts to.
func verdict(report linear.Report) error {
	switch report.Verdict {
	case linear.Linearizable:
		return nil
	case linear.Violation:
		return fmt.Errorf("%w: the history is not linearizable.\n%s", ErrViolation, report.Account)
	default:
		return fmt.Errorf("%w: %s", ErrInconclusive, report.Account)
	}
}
