package verify

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mrpd/mrpd/client"
)

// A watchWorkload writes keys while each client watches them. Every watch must give each
// acknowledged write, whole and at its revision, and nothing that was not sent.
type watchWorkload struct {
	*storeWorkload // for its keys, and their removal
	watches        []*watchRecord
	stop           func() // ends the round's watches, and waits for their goroutines

	mu      sync.Mutex
	acked   map[uint64]string // writes by revision, as describe has them
	unknown map[string]int    // how many of each may have taken effect
}

// A watchRecord is what one client's watch has given in a round.
type watchRecord struct {
	mu      sync.Mutex
	through uint64
	events  []client.Event
	err     error // that has ended it
}

func newWatchWorkload(r *run) *watchWorkload {
	w := &watchWorkload{storeWorkload: newStoreWorkload(r), stop: func() {}}
	w.folder = "watched/"
	return w
}

func (w *watchWorkload) begin(ctx context.Context, round int) error {
	w.stop()
	if err := w.choose(ctx, round); err != nil {
		return err
	}
	w.acked, w.unknown, w.watches = map[uint64]string{}, map[string]int{}, nil
	watching, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	w.stop = func() { cancel(); running.Wait() }
	for _, c := range w.clients {
		record, prefix := new(watchRecord), w.stem()
		w.watches = append(w.watches, record)
		running.Go(func() { record.follow(watching, c.Store(), prefix) })
	}
	return w.await(ctx, 1)
}

// follow watches from now until ctx ends, and through outages.
func (r *watchRecord) follow(ctx context.Context, s *client.Store, prefix string) {
	spec := client.Watch{Prefix: prefix, Progress: retryPause}
	for ; ctx.Err() == nil && r.err == nil; sleep(ctx, retryPause) {
		for event, err := range s.Watch(ctx, spec) {
			r.mu.Lock()
			switch {
			case err == nil:
				r.events, r.through, spec.Revision = append(r.events, event), event.Revision, event.Revision+1
			case ctx.Err() == nil && !passing(err):
				r.err = err
			}
			r.mu.Unlock()
		}
	}
}

// await waits until every watch is through a revision.
func (w *watchWorkload) await(ctx context.Context, revision uint64) error {
	for _, r := range w.watches {
		for {
			r.mu.Lock()
			through, err := r.through, r.err
			r.mu.Unlock()
			if errors.Is(err, client.ErrCompacted) {
				return fmt.Errorf("%w: %w", ErrInconclusive, err)
			}
			if err != nil {
				return err
			}
			if through >= revision {
				break
			}
			if sleep(ctx, 10*time.Millisecond); ctx.Err() != nil {
				return fmt.Errorf("a watch is at revision %d, short of %d: %w", through, revision, ctx.Err())
			}
		}
	}
	return nil
}

func (w *watchWorkload) request(ctx context.Context, caller int) (effect, error) {
	s, keys := w.client(caller).Store(), []string{pick(w.all)}
	var changes []client.Change
	var revision uint64
	var err error
	if kind := rand.IntN(5); kind == 0 {
		var outcome client.Outcome
		outcome, err = s.Do(ctx, client.OpDelete(keys[0]))
		changes, revision = []client.Change{{Entry: client.Entry{Key: keys[0]}, Deleted: true}}, outcome.Revision
	} else {
		if kind < 3 {
			keys = several(w.all)
		}
		var txn client.Txn
		for _, key := range keys {
			e := client.Entry{Key: key, Value: w.value()}
			changes, txn.Ops = append(changes, client.Change{Entry: e}), append(txn.Ops, client.OpPut(key, e.Value))
		}
		var result client.Result
		result, err = s.Commit(ctx, txn)
		revision = result.Revision
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case err == nil:
		w.acked[revision] += describe(changes) // two at one revision match no event
	case errors.Is(err, client.ErrOutcomeUnknown):
		w.unknown[describe(changes)]++
		w.tainted.Store(true)
	case errors.Is(err, client.ErrNotFound):
		return effect{}, nil
	}
	return effect{true, w.spans(keys)}, err
}

func describe(changes []client.Change) string {
	var text strings.Builder
	for _, c := range changes {
		if c.Deleted {
			fmt.Fprintf(&text, "[delete %q]", c.Key)
		} else {
			fmt.Fprintf(&text, "[put %q %q]", c.Key, c.Value)
		}
	}
	return text.String()
}

func (w *watchWorkload) finish(ctx context.Context) error {
	var last uint64
	for revision := range w.acked {
		last = max(last, revision)
	}
	err := w.persist(ctx, func(ctx context.Context) error { return w.await(ctx, last) })
	w.stop()
	for i, r := range w.watches {
		if wrong := w.check(r); wrong != "" {
			return fmt.Errorf("%w: the watch of client %d %s", ErrViolation, i, wrong)
		}
	}
	if err != nil {
		return err
	}
	return w.persist(ctx, func(ctx context.Context) error { return w.remove(ctx, w.all) })
}

// check says what is wrong with a watch that has stopped, if anything is.
func (w *watchWorkload) check(r *watchRecord) string {
	missing, unknown, through := maps.Clone(w.acked), maps.Clone(w.unknown), uint64(0)
	for _, e := range r.events {
		got, want := describe(e.Changes), missing[e.Revision]
		switch {
		case e.Revision < through || got != "" && e.Revision == through:
			return fmt.Sprintf("gave revision %d after %d", e.Revision, through)
		case got == "":
		case got == want:
			delete(missing, e.Revision)
		case want != "":
			return fmt.Sprintf("gave %s at revision %d, where the write is %s", got, e.Revision, want)
		case unknown[got] == 0:
			return fmt.Sprintf("gave %s at revision %d, which nobody wrote", got, e.Revision)
		default:
			unknown[got]--
		}
		through = e.Revision
	}
	if left := slices.Sorted(maps.Keys(missing)); len(left) > 0 && left[0] <= through {
		return fmt.Sprintf("missed %s at revision %d", missing[left[0]], left[0])
	}
	return ""
}

func (w *watchWorkload) clean(ctx context.Context) error {
	w.stop()
	return w.storeWorkload.clean(ctx)
}
