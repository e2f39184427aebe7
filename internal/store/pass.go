package store

import (
	"slices"
	"sync"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/paxos"
)

// This file lets a caller that steps many rings in one pass keep them together, both on
// their way to the disk and back.

// AroundAcks has fn called once for each commit, with no lock held. It must call acknowledge,
// which makes all of that commit's calls of done. Commits of different storage modes may overlap.
func (d *Disk) AroundAcks(fn func(acknowledge func())) { d.aroundAcks.Store(&fn) }

// staged is the committers that have Writes and have not been told.
type staged struct {
	mu         sync.Mutex
	committers []*committer
}

// Stage is Append, except that w may wait for the Disk's next Wake.
func (l *Log) Stage(w paxos.Write) {
	l.committer.add(l, w)
	s := &l.disk.staged
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Contains(s.committers, l.committer) {
		s.committers = append(s.committers, l.committer)
	}
}

// Wake starts committing what has been staged. It is cheap if there is nothing.
func (d *Disk) Wake() {
	s := &d.staged
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.committers {
		base.Nudge(c.wake)
	}
	s.committers = s.committers[:0]
}
