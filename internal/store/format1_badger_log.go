package store

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A badgerLog is one ring's part of a database.
type badgerLog struct {
	db    *database
	ring  topology.RingID
	state atomic.Pointer[ringState] // as last committed

	// The janitor's own.
	sweptSum uint32 // the layoutSum at the last sweep
	sweptTo  place  // nothing is left before it
}

// A ringState is a ring as one commit left it. It is not changed afterwards.
type ringState struct {
	log *badgerLog
	layout
	layoutSaved bool // the layout's record is current
	layoutSum   uint32
	last        paxos.Instance
	extending   bool   // the last series is of this boot, so that entries may be added to it
	newSeries   uint64 // the ring's later states begin no series below it
}

func (s *badgerLog) extent() extent {
	st := s.state.Load()
	return extent{st.base.Instance, st.last}
}

func (s *badgerLog) empty(status ringStatus) error {
	return s.db.commit([]*ringState{{log: s, layout: layout{epoch: status.epoch}}})
}

// load returns what the ring holds, after emptying it if its status says so.
func (s *badgerLog) load(status ringStatus) (stored paxos.Stored, err error) {
	if s.state.Load().epoch != status.epoch {
		s.db.committer.applying.Lock()
		defer s.db.committer.applying.Unlock()
		return paxos.Stored{Promise: status.promise}, s.empty(status)
	}
	err = s.view(func(v view) error {
		st := v.(*ringState)
		stored = paxos.Stored{Promise: status.promise, Base: st.base}
		stored.Promise.Ballot = max(status.promise.Ballot, st.ballot) // the manifest follows a commit
		if st.snapshot != 0 {
			e, err := st.read(place{series: st.snapshot}, noLimit)
			if err != nil {
				return err
			}
			stored.Snapshot = paxos.Snapshot{Decided: e.Header, State: e.Body}
		}
		stored.Tail, err = readEntries(st, max(st.base.Instance, stored.Snapshot.Decided.Instance)+1, st.last, noLimit)
		return err
	})
	return stored, err
}

// stage writes w's objects to the open transaction, and moves st past w.
func (st *ringState) stage(w *paxos.Write) {
	db, ring := st.log.db, st.log.ring
	st.layoutSaved = st.layoutSaved && w.Promise == nil && w.Base == nil && w.Snapshot == nil
	if w.Promise != nil {
		st.ballot = w.Promise.Ballot
	}
	if w.Reset {
		st.base, st.last, st.starts, st.extending = *w.Base, w.Base.Instance, nil, false
	} else if w.Base != nil && w.Base.Instance > st.base.Instance {
		st.base = *w.Base
		st.starts = st.starts[st.startsThrough(st.base.Instance+1)-1:]
	}
	if len(w.Entries) > 0 {
		if first := w.Entries[0].Instance; first <= st.last || !st.extending {
			kept := slices.Clip(st.starts[:st.startsThrough(first-1)]) // earlier states share it
			st.starts, st.extending, st.layoutSaved = append(kept, place{db.nextSeries(), first}), true, false
		}
		series := st.starts[len(st.starts)-1].series
		for i := range w.Entries {
			st.last = w.Entries[i].Instance
			db.writer.putObject(ring, place{series, st.last}, &w.Entries[i])
		}
	}
	if s := w.Snapshot; s != nil {
		st.snapshot = db.nextSeries()
		db.writer.putObject(ring, place{series: st.snapshot}, &paxos.Entry{Header: s.Decided, Body: s.State})
	}
}

// A missingError is an object that could not be read. That is damage only if
// the object still belongs to the log.
type missingError struct {
	at    place
	cause error
}

func (e *missingError) Error() string { return e.cause.Error() }

func (s *badgerLog) view(fn func(view) error) error {
	s.db.reading.RLock()
	defer s.db.reading.RUnlock()
	if s.db.closed {
		return ErrClosed
	}
	for {
		err := fn(s.state.Load())
		missing, ok := errors.AsType[*missingError](err)
		if !ok {
			return err
		}
		if st, at := s.state.Load(), missing.at; at == (place{series: st.snapshot}) {
			return fmt.Errorf("the snapshot is %w", asDamage(missing.cause))
		} else if at.instance > st.base.Instance && at.instance <= st.last && st.locate(at.instance) == at {
			return fmt.Errorf("instance %d is %w", at.instance, asDamage(missing.cause))
		}
	}
}

func (st *ringState) locate(i paxos.Instance) place {
	return place{st.starts[st.startsThrough(i)-1].series, i}
}

func (st *ringState) bounds() (paxos.Header, paxos.Instance) { return st.base, st.last }

func (st *ringState) header(i paxos.Instance) (paxos.Header, error) {
	o, err := st.object(st.locate(i))
	return o.Header, err
}

func (st *ringState) entry(i paxos.Instance, limit int) (paxos.Entry, error) {
	return st.read(st.locate(i), limit)
}

func (st *ringState) object(at place) (o object, err error) {
	content, err := st.log.db.getSealed(at.appendKey(nil, st.log.ring))
	if err == nil {
		o, err = decodeObject(content)
	}
	if err != nil {
		return object{}, &missingError{at, err}
	}
	return o, nil
}

func (st *ringState) read(at place, limit int) (paxos.Entry, error) {
	o, err := st.object(at)
	switch {
	case err != nil:
		return paxos.Entry{}, err
	case o.Size()-len(o.Body)+o.size > limit:
		return paxos.Entry{}, errTooLarge
	case o.size <= maxInline:
		return o.Entry, nil
	}
	key, body := at.appendKey(nil, st.log.ring), make([]byte, 0, o.size)
	for offset := 0; offset < o.size && err == nil; offset += chunkSize {
		body, err = st.log.db.get(body, appendChunkKey(nil, key, offset))
	}
	if err == nil && (len(body) != o.size || wire.Checksum(body) != o.sum) {
		err = errors.New("its body fails its checksum")
	}
	if err != nil {
		return paxos.Entry{}, &missingError{at, err}
	}
	o.Body = body
	return o.Entry, nil
}
