package verify

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A revisionWorkload checks G10, and G9 in the store. Each round puts values that are all
// different under new keys, and reads the keys now and at earlier revisions.
type revisionWorkload struct {
	*storeWorkload // for its keys, and their removal
	strict         bool
	timeline       // guarded by mu
}

func newRevisionWorkload(r *run, status *client.Status) *revisionWorkload {
	isLax := func(ring client.RingStatus) bool { return ring.Kind == topology.StoreService && !ring.Strict }
	w := &revisionWorkload{storeWorkload: newStoreWorkload(r), strict: !slices.ContainsFunc(status.Rings, isLax)}
	w.folder = "revisions/"
	return w
}

func (w *revisionWorkload) begin(ctx context.Context, round int) error {
	w.timeline = timeline{writes: map[string]*write{}}
	w.tainted.Store(true) // for new keys, which have no past
	return w.choose(ctx, round)
}

func (w *revisionWorkload) request(ctx context.Context, caller int) (effect, error) {
	reading := effect{spanning: w.spans(w.all)}
	switch n, past := rand.IntN(10), w.someRevision(); {
	case n < 1 && w.shared:
		return reading, w.scan(ctx, caller, 0)
	case n < 2 && w.shared && past != 0:
		return reading, w.scan(ctx, caller, past)
	case n < 4 && past != 0:
		return effect{}, w.read(ctx, caller, pick(w.all), past)
	case n < 6:
		keys := several(w.all)
		return effect{true, w.spans(keys)}, w.put(ctx, caller, keys)
	}
	return effect{write: true}, w.put(ctx, caller, []string{pick(w.all)})
}

// someRevision returns one that the round has been shown, or 0 if there is none yet.
func (w *revisionWorkload) someRevision() uint64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.shown) == 0 {
		return 0
	}
	return pick(w.shown)
}

func (w *revisionWorkload) put(ctx context.Context, caller int, keys []string) error {
	var txn client.Txn
	value, began := w.value(), w.beginSpan(caller)
	for _, key := range keys {
		txn.Ops = append(txn.Ops, client.OpPut(key, value))
	}
	result, err := w.client(caller).Store().Commit(ctx, txn)
	for _, o := range result.Outcomes {
		err = errors.Join(err, o.Err)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case err == nil && result.Revision == 0:
		return fmt.Errorf("%w: a write of %q has no revision", ErrViolation, keys)
	case err == nil:
		w.writes[string(value)] = &write{w.endSpan(began), keys, string(value), result.Revision}
		w.shown = append(w.shown, result.Revision)
	case errors.Is(err, client.ErrOutcomeUnknown):
		w.writes[string(value)] = &write{began, keys, string(value), 0}
	}
	return err
}

// scan reads every key at a revision, or now for 0, in several pages.
func (w *revisionWorkload) scan(ctx context.Context, caller int, revision uint64) error {
	s := snapshot{span: w.beginSpan(caller), keys: w.all, latest: revision == 0, revision: revision}
	for r := (client.Range{Prefix: w.stem(), Limit: 2}); ; {
		r.Revision = s.revision
		page, err := w.client(caller).Store().Page(ctx, r)
		if err != nil {
			return err
		}
		if s.entries, r.From = append(s.entries, page.Entries...), page.Next; s.revision == 0 {
			s.revision = page.Revision
		}
		if page.Next == "" {
			w.note(s)
			return nil
		}
	}
}

func (w *revisionWorkload) read(ctx context.Context, caller int, key string, revision uint64) error {
	s := snapshot{span: w.beginSpan(caller), keys: []string{key}, revision: revision}
	switch e, err := w.client(caller).Store().ReadAt(ctx, key, revision); {
	case err == nil:
		s.entries = []client.Entry{e}
	case !errors.Is(err, client.ErrNotFound):
		return err
	}
	w.note(s)
	return nil
}

func (w *revisionWorkload) note(s snapshot) {
	w.mu.Lock()
	defer w.mu.Unlock()
	s.span = w.endSpan(s.span)
	w.snapshots, w.shown = append(w.snapshots, s), append(w.shown, s.revision)
}

func (w *revisionWorkload) finish(ctx context.Context) error {
	if err := w.check(w.strict); err != nil {
		return fmt.Errorf("%w: %w", ErrViolation, err)
	}
	return w.persist(ctx, func(ctx context.Context) error { return w.remove(ctx, w.all) })
}
