package ring

import (
	"context"
	"math"
	"slices"
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A watcher is woken when a ring moves on in a way that it cares for. A skip of a shared ring
// would otherwise wake the replica of every partition, though few of them are waiting for it.
type watcher struct {
	wake  chan<- struct{}
	read  atomic.Uint64 // the slot through which it has read the ring
	asked atomic.Uint64 // the highest slot that it has asked the ring to reach
}

// watchAll returns a watcher that cares for every move.
func watchAll(wake chan<- struct{}) *watcher {
	w := &watcher{wake: wake}
	w.asked.Store(math.MaxUint64)
	return w
}

func (w *watcher) caresFor(was, now *paxos.Progress) bool {
	unread := uint64(now.Decided.DataSlot) > w.read.Load()
	waiting := uint64(was.Frontier) < w.asked.Load()
	return unread || waiting || now.Fork != was.Fork
}

// watch has the ring signal w, without blocking, until unwatch.
func (r *Ring) watch(w *watcher) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.watchers = append(r.watchers, w)
}

func (r *Ring) unwatch(w *watcher) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.watchers = slices.DeleteFunc(r.watchers, func(other *watcher) bool { return other == w })
}

// A watchedSource is a ring as one Reader's Source. It keeps that Reader's watcher up to date.
type watchedSource struct {
	*Ring
	watcher   *watcher
	beforeOld func(context.Context) error // is called before each read from a log
}

func (s *watchedSource) Read(ctx context.Context, after merge.Slot, maxBytes int) (Page, error) {
	// A page that is not empty is followed by another Read, so after is far enough.
	s.watcher.read.Store(uint64(after))
	return s.read(ctx, after, maxBytes, s.beforeOld)
}

func (s *watchedSource) Ask(w merge.Wait) {
	if uint64(w.Slot) > s.watcher.asked.Load() {
		s.watcher.asked.Store(uint64(w.Slot))
		// The ring may have skipped since the last Read, when nobody was waiting for that.
		if s.frontier.Load() > s.watcher.read.Load() {
			base.Nudge(s.watcher.wake)
		}
	}
	s.Ring.Ask(w)
}
