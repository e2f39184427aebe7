package store

import (
	"errors"
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A journalLog is one ring's part of a journal.
type journalLog struct {
	journal *journal
	ring    topology.RingID
	index   atomic.Pointer[ringIndex] // as last committed
}

func (l *journalLog) extent() extent {
	x := l.index.Load()
	return extent{x.base.Instance, x.last}
}

func (l *journalLog) empty(status ringStatus) error {
	l.journal.cleanAtOnce.Store(true) // the cleaner cannot look before this commit is done
	return l.journal.write(func(b *batch) { b.restart(l, status.epoch, status.promise) })
}

// load returns what the ring holds, after emptying it if its status says so. A ring that holds
// nothing costs no I/O, and does not wait for a commit: its first Write will bring its head.
func (l *journalLog) load(status ringStatus) (stored paxos.Stored, err error) {
	stored.Promise = status.promise
	switch x := l.index.Load(); {
	case x.isEmpty():
		l.index.Store(&ringIndex{ringHead: ringHead{epoch: status.epoch, promise: status.promise}, committed: x.committed})
		return stored, nil
	case x.epoch != status.epoch:
		l.journal.committer.applying.Lock()
		defer l.journal.committer.applying.Unlock()
		return stored, l.empty(status)
	}
	err = l.read(func(x *ringIndex, v *fileView) error { return v.load(&stored, x.snapshotFile, x.snapshot) })
	return stored, err
}

func (l *journalLog) view(fn func(view) error) error {
	return l.read(func(_ *ringIndex, v *fileView) error { return fn(v) })
}

// read calls fn again if what it failed to read may have been erased meanwhile.
func (l *journalLog) read(fn func(*ringIndex, *fileView) error) error {
	for !l.journal.closed.Load() {
		x := l.index.Load()
		v := &fileView{base: x.base, last: x.last, path: l.journal.path}
		v.locate = func(i paxos.Instance) (uint64, row, error) {
			r := x.find(i).cut(i, i+1)
			if r.rows != nil {
				return r.file, r.rows[0], nil
			}
			at, err := v.row(r.file, r.index)
			return r.file, at, err
		}
		err := fn(x, v)
		v.close()
		if !errors.Is(err, ErrDamaged) || l.index.Load().removals == x.removals {
			return err
		}
	}
	return ErrClosed
}

// storePromises commits the promises of memory rings' jobs, from their own committer.
func (j *journal) storePromises(jobs []job) error {
	return j.lockAndWrite(func(b *batch) {
		for i := range jobs {
			if l, p := jobs[i].log, jobs[i].promise(); p != nil && l.journal == j {
				b.restart(j.log(l.ring), l.epoch, paxos.Promise{Ballot: p.Ballot, Forgot: true}) // as it will have, when this is read
			}
		}
	})
}
