package etcd

import (
	"errors"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/watch"
)

const (
	// notifyEvery is how often a quiet watcher that asks for it gets progress. It is far below
	// the time for which history is kept, so that its client can resume from the last.
	notifyEvery = 5 * time.Second
	// restartAfter is the pause before watchers whose partition could not be read start again.
	restartAfter = 100 * time.Millisecond
)

// deliver passes on the updates of one poll.
func (ws *watchStream) deliver(updates []watch.Update) error {
	var failed []*watcher
	for i := range updates {
		u := &updates[i]
		for _, id := range u.IDs {
			var err error
			w := ws.watchers[int64(id)]
			if refusal, ok := errors.AsType[*fault.Refusal](u.Err); ok {
				err = ws.end(w, max(refusal.Oldest, w.spec.From.Revision+1))
			} else if u.Err != nil {
				failed = append(failed, w)
			} else {
				err = ws.update(w, u)
			}
			if err != nil {
				return err
			}
		}
	}
	if err := ws.restart(failed); err != nil {
		return err
	}
	return ws.reportProgress()
}

// restart has watchers go on from their cursors, which are further on than what their client
// would resume from.
func (ws *watchStream) restart(failed []*watcher) error {
	if len(failed) == 0 {
		return nil
	}
	if needsLeader(ws) { // a node that is in none of the store's rings learns of a stall only here
		if _, err := ws.head(); err != nil {
			return err
		}
	}
	if err := base.Sleep(ws, restartAfter); err != nil {
		return err
	}
	for _, w := range failed {
		w.started = false
		if err := ws.hub.Add(uint64(w.id), w.spec); err != nil {
			return err
		}
	}
	return nil
}

func (ws *watchStream) update(w *watcher, u *watch.Update) error {
	w.spec.From = u.Next
	if !w.started {
		w.started = true
		if wanted := max(w.owed, ws.progress); wanted != 0 { // the hub passed it over when it was asked
			ws.hub.Progress(wanted)
		}
	}
	if err := ws.sendChanges(w, u.Changes, u.Next.Skip > 0); err != nil {
		return err
	}
	if w.owed == 0 || !w.through(w.owed) {
		return nil
	}
	revision := w.owed
	w.owed, ws.shown = 0, max(ws.shown, revision)
	return ws.client.Send(&pb.WatchResponse{Header: ws.header(revision), WatchId: w.id})
}

// through reports whether the client has had all the watcher's events up to a revision.
func (w *watcher) through(revision uint64) bool {
	return w.spec.From.Revision > revision && len(w.partial) == 0
}

// sendChanges holds the parts of a revision back until it is whole, since a client takes the
// fragments of one response to come with no other between them.
func (ws *watchStream) sendChanges(w *watcher, changes []*storecmd.Change, partial bool) error {
	if partial || len(w.partial) > 0 {
		return ws.sendLarge(w, changes, partial)
	}
	return ws.send(w, w.events(changes), false)
}

func (ws *watchStream) sendLarge(w *watcher, changes []*storecmd.Change, partial bool) error {
	size := 0
	for _, change := range changes {
		size += watch.Size(change, w.spec.Previous)
	}
	if w.held == nil {
		k, err := ws.s.begin(ws.Context, 0)
		if err != nil {
			return err
		}
		w.held = k.Visit
	}
	if err := w.held.Hold(size); err != nil {
		return err
	}
	if w.partial = append(w.partial, changes...); partial {
		return nil
	}
	defer w.release()
	events := w.events(w.partial)
	for w.fragments {
		n := fragmentLen(events)
		if n == len(events) {
			break
		}
		if err := ws.send(w, events[:n], true); err != nil {
			return err
		}
		events = events[n:]
	}
	return ws.send(w, events, false)
}

// release forgets the parts of a revision.
func (w *watcher) release() {
	if w.held != nil {
		w.held.End()
	}
	w.partial, w.held = nil, nil
}

// fragmentLen returns how many events make the first fragment.
func fragmentLen(events []*mvccpb.Event) (n int) {
	const overhead = 96
	for size := 0; n < len(events); n++ {
		kv, previous := events[n].Kv, events[n].PrevKv
		size += len(kv.Key) + len(kv.Value) + len(previous.GetKey()) + len(previous.GetValue()) + overhead
		if size > pollBytes && n > 0 {
			break
		}
	}
	return n
}

func (ws *watchStream) send(w *watcher, events []*mvccpb.Event, fragment bool) error {
	if len(events) == 0 {
		return nil
	}
	revision := uint64(events[len(events)-1].Kv.ModRevision)
	w.quiet, w.owed, ws.shown = false, 0, max(ws.shown, revision)
	return ws.client.Send(&pb.WatchResponse{Header: ws.header(revision), WatchId: w.id, Events: events, Fragment: fragment})
}

func (w *watcher) events(changes []*storecmd.Change) []*mvccpb.Event {
	events := make([]*mvccpb.Event, 0, len(changes))
	for i, change := range changes {
		if change.Deleted() && w.noDeletes || !change.Deleted() && w.noPuts {
			continue
		}
		event := &mvccpb.Event{Type: mvccpb.Event_PUT, Kv: keyValue(&change.Entry)}
		if change.Deleted() {
			event.Type, event.Kv.CreateRevision = mvccpb.Event_DELETE, 0
		}
		if w.spec.Previous {
			if previous := beforeRevision(change, changes[:i]); previous != nil {
				event.PrevKv = fill(new(mvccpb.KeyValue), event.Kv.Key, previous)
			}
		}
		events = append(events, event)
	}
	return events
}

// beforeRevision returns what a changed key held before the change's revision, or nil. That is
// etcd's previous entry, even if a txn changes the key twice.
func beforeRevision(change *storecmd.Change, earlier []*storecmd.Change) *storecmd.Entry {
	previous := change.Previous
	for i := len(earlier) - 1; i >= 0 && previous != nil && previous.Revision == change.Revision; i-- {
		if earlier[i].Key == change.Key {
			previous = earlier[i].Previous
		}
	}
	return previous
}

// notify has progress sent to each watcher that asks for it and has been quiet, once it has
// reached the head.
func (ws *watchStream) notify() error {
	ws.notifyAt = time.Now().Add(notifyEvery)
	var due []*watcher
	for _, w := range ws.watchers {
		if w.notify && w.quiet {
			due = append(due, w)
		}
		w.quiet = true
	}
	if len(due) == 0 {
		return nil
	}
	h, err := ws.healthyHead()
	if err != nil {
		return ws.Err() // there is no progress to tell of, and the watches wait
	}
	for _, w := range due {
		if w.start <= h.revision+1 {
			w.owed = h.revision
		}
	}
	ws.hub.Progress(h.revision)
	return nil
}

// requestProgress has the whole stream told of the head, once every watcher has reached that. A
// client resumes from just after it, so none is sent while a watch is to start later still.
func (ws *watchStream) requestProgress() error {
	h, err := ws.healthyHead()
	if err != nil {
		return ws.Err() // as in notify
	}
	ws.progress = max(ws.progress, h.revision)
	ws.hub.Progress(ws.progress)
	return ws.reportProgress()
}

// reportProgress sends requested progress, if it can. That is never below a revision which the
// client has been told of, or it would get events twice after resuming.
func (ws *watchStream) reportProgress() error {
	if ws.progress == 0 {
		return nil
	}
	if ws.shown > ws.progress {
		ws.progress = ws.shown
		ws.hub.Progress(ws.progress)
	}
	revision, startsLater := ws.progress, false
	for _, w := range ws.watchers {
		if !w.started || !w.through(revision) {
			return nil
		}
		startsLater = startsLater || w.start > revision+1
	}
	ws.progress = 0
	if startsLater || len(ws.watchers) == 0 {
		return nil
	}
	ws.shown = revision
	return ws.client.Send(&pb.WatchResponse{Header: ws.header(revision), WatchId: noWatch})
}
