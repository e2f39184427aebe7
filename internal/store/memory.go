package store

import (
	"sync"

	"github.com/mrpd/mrpd/internal/paxos"
)

// A memoryLog holds a memory ring's entries, sharing their bytes with the
// caller. It keeps no snapshot, since only an opening would read one, and a
// memory ring opens empty, or from a seed.
type memoryLog struct {
	mu      sync.RWMutex
	base    paxos.Header
	entries []paxos.Entry
}

// applyInMemory stores the jobs of a disk's memory rings.
func applyInMemory(jobs []job) error {
	var promisesTo *journal
	for i := range jobs {
		j := &jobs[i]
		j.log.backend.(*memoryLog).apply(j.writes)
		if j.promise() != nil && j.log.journal != nil {
			promisesTo = j.log.journal
		}
	}
	if promisesTo == nil {
		return nil
	}
	return promisesTo.storePromises(jobs)
}

func (s *memoryLog) apply(writes []paxos.Write) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range writes {
		if w.Reset {
			s.base, s.entries = *w.Base, nil
		} else if w.Base != nil && w.Base.Instance > s.base.Instance {
			n := w.Base.Instance - s.base.Instance
			clear(s.entries[:n])
			s.base, s.entries = *w.Base, s.entries[n:]
		}
		if len(w.Entries) > 0 {
			n := s.index(w.Entries[0].Instance)
			clear(s.entries[n:])
			s.entries = append(s.entries[:n], w.Entries...)
		}
	}
}

func (s *memoryLog) empty(ringStatus) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.base, s.entries = paxos.Header{}, nil
	return nil
}

// extent needs no lock, since the committer's own excludes every change.
func (s *memoryLog) extent() extent {
	return extent{s.base.Instance, s.base.Instance + paxos.Instance(len(s.entries))}
}

func (s *memoryLog) view(fn func(view) error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return fn(s)
}

func (s *memoryLog) index(i paxos.Instance) int { return int(i - s.base.Instance - 1) }

func (s *memoryLog) bounds() (paxos.Header, paxos.Instance) { return s.base, s.extent().last }

func (s *memoryLog) header(i paxos.Instance) (paxos.Header, error) {
	return s.entries[s.index(i)].Header, nil
}

func (s *memoryLog) entry(i paxos.Instance, limit int) (paxos.Entry, error) {
	e := &s.entries[s.index(i)]
	if e.Size() > limit {
		return paxos.Entry{}, errTooLarge
	}
	return *e, nil
}
