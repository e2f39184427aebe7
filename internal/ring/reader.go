package ring

import (
	"context"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A Reader is a Merge of some of this node's rings, which tell it when they move on.
type Reader struct {
	*Merge
	host    *Host
	sources []*watchedSource
	wake    chan struct{}
	placed  bool // among the Host's old readers
}

// NewReader returns a Reader, which the caller must close. A skip wakes it only on the way
// to a slot that it has asked for, through Next or Reach.
func (h *Host) NewReader(starts []Start, pageBytes int) (*Reader, error) {
	return h.newReader(starts, pageBytes, func(rd *Reader, r *Ring) *watchedSource {
		return &watchedSource{r, &watcher{wake: rd.wake}, neverWait}
	})
}

func neverWait(context.Context) error { return nil }

func (h *Host) newReader(starts []Start, pageBytes int, source func(*Reader, *Ring) *watchedSource) (*Reader, error) {
	rd := &Reader{host: h, wake: make(chan struct{}, 1)}
	for _, s := range starts {
		r, err := h.Ring(s.Ring)
		if err != nil {
			return nil, err
		}
		if r.Spec().Service != "" { // the replica has loaded a checkpoint that reaches this far
			h.causal.Raise(merge.Position{Slot: s.After, Ring: s.Ring})
		}
		rd.sources = append(rd.sources, source(rd, r))
	}
	rd.Merge = NewMerge(h.Order(), rd.sources, starts, pageBytes)
	for _, s := range rd.sources {
		s.watch(s.watcher)
	}
	rd.pair(1)
	h.readers.Store(rd, nil)
	return rd, nil
}

// Next is Merge.Next. A replica may answer with a batch at any time once it has it, so the
// node's causal mark takes it in here. A group's batches wait for Host.Show.
func (rd *Reader) Next(ctx context.Context) (at merge.Position, e paxos.Entry, ok bool, err error) {
	at, e, ok, err = rd.Merge.Next(ctx)
	if ok && rd.sources[0].Spec().Service != "" {
		rd.host.causal.Raise(at)
	}
	return at, e, ok, err
}

// Close releases the Reader. It is called once.
func (rd *Reader) Close() {
	rd.leavePlace()
	rd.host.readers.Delete(rd)
	rd.host.gate.forget(rd.wake)
	rd.pair(-1)
	for _, s := range rd.sources {
		s.unwatch(s.watcher)
	}
}

func (rd *Reader) pair(change int) {
	for _, a := range rd.sources {
		for _, b := range rd.sources {
			if a != b {
				a.pair(b.Ring, change)
			}
		}
	}
}

// Wake is signalled when Next may have more.
func (rd *Reader) Wake() <-chan struct{} { return rd.wake }

// Watch has a ring that the Reader may not be reading signal Wake too, and skip for
// the Reader's batches, until stop is called. Call that only when done with the Reader.
func (rd *Reader) Watch(r *Ring) (stop func()) {
	pair := func(change int) {
		for _, s := range rd.sources {
			if s.Ring != r {
				s.pair(r, change)
			}
		}
	}
	watcher := watchAll(rd.wake)
	r.watch(watcher)
	pair(1)
	return func() {
		pair(-1)
		r.unwatch(watcher)
	}
}
