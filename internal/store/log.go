package store

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// The errors that callers tell apart, with errors.Is.
var (
	ErrTrimmed   = errors.New("trimmed")
	ErrNotStored = errors.New("not stored")
	ErrDamaged   = errors.New("damaged")
	ErrClosed    = errors.New("storage is closed")
)

func asDamage(err error) error {
	if err == nil || errors.Is(err, ErrDamaged) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrDamaged, err)
}

// A Log is one ring's storage. It is safe for concurrent use.
type Log struct {
	disk      *Disk
	ring      topology.RingID
	done      func(uint64, error)
	backend   backend
	committer *committer
	journal   *journal // keeps its promises; nil if the manifest does, as at feature level 1

	queue []paxos.Write // guarded by committer.mu

	// Guarded by committer.applying.
	err         error        // once set, nothing is acknowledged
	listed      bool         // the manifest on disk is known to have the ring
	snapshotted paxos.Header // where the stored snapshot was taken

	discards atomic.Uint64 // a Write taken before a Discard is not acknowledged after it
	acking   sync.Mutex    // held around done, for Discard alone to wait on
	reading  sync.RWMutex  // keeps a read's report of damage from outliving a Discard
	epoch    uint64        // of what the backend holds; changed under reading and committer.applying
}

// A backend is where a Log's entries lie: in a journal, in memory, or in an engine of format 1.
type backend interface {
	// view calls fn with the log as it stands. It calls fn again if a Write
	// removed what fn went on to look for.
	view(fn func(view) error) error
	extent() extent
	// empty drops everything, and begins the status's epoch.
	empty(ringStatus) error
}

type view interface {
	bounds() (base paxos.Header, last paxos.Instance)
	header(paxos.Instance) (paxos.Header, error)
	// entry returns errTooLarge if the entry's Size is above limit.
	entry(i paxos.Instance, limit int) (paxos.Entry, error)
}

var errTooLarge = errors.New("entry is too large")

// open needs disk.mu.
func (l *Log) open(mode topology.Storage, past Past) (stored paxos.Stored, err error) {
	d := l.disk
	h, err := l.openHome(mode)
	if err != nil {
		return stored, err
	}
	forgot := past.forgot(d.folder.Identity())
	status := d.folder.note(func(m *manifest) {
		r, seen := m.rings[l.ring]
		changed := r.home != h
		r.home = h
		m.rings[l.ring] = r
		if !seen && (forgot || m.incomplete) || seen && (changed || mode == topology.Memory) {
			m.void(l.ring)
		}
	}).rings[l.ring]
	l.epoch = status.epoch
	switch {
	case mode == topology.Memory:
		s := new(memoryLog)
		l.backend, l.committer = s, d.memoryCommitter()
		stored, err = l.sow(s, status.promise)
	case l.journal != nil:
		s := l.journal.log(l.ring)
		l.backend, l.committer = s, l.journal.committer
		stored, err = s.load(status)
	default:
		if err = d.folder.save(); err == nil {
			stored, err = l.openFormat1(status)
		}
	}
	if errors.Is(err, ErrDamaged) && l.backend != nil {
		d.logger.Error("a ring's storage is damaged; it starts empty and rebuilds from its peers", "ring", l.ring, "err", err)
		return l.Discard()
	}
	return stored, err
}

// openHome decides where the ring is kept, and opens what it shares there with other rings.
// A ring stays with the engine that holds its entries.
func (l *Log) openHome(mode topology.Storage) (h home, err error) {
	d := l.disk
	h = home{disk: d.name, mode: mode}
	was, journals := d.folder.currentManifest().rings[l.ring].home, d.folder.Level() >= topology.Level2
	switch {
	case mode == topology.Memory && journals:
		l.journal, err = d.journal(topology.Sync)
		return h, err
	case mode == topology.Memory:
		return h, nil
	case !journals:
		h.engine = cmp.Or(was.engine, d.engine)
	case was.disk == h.disk && was.mode == mode:
		h.engine = was.engine
	default:
		h.engine = journalEngine
	}
	switch {
	case h.engine == journalEngine && journals:
		l.journal, err = d.journal(mode)
	case h.engine == Badger:
		err = d.needDatabase(mode)
	case h.engine != Segments:
		err = fmt.Errorf("this mrpd has no storage engine %q", h.engine)
	}
	return h, err
}

// Append queues w and never blocks: the caller bounds what is outstanding, and
// never changes what w refers to. A Write that does not fit the log fails it, as
// a disk error does.
func (l *Log) Append(w paxos.Write) {
	l.committer.add(l, w)
	base.Nudge(l.committer.wake)
}

// Read returns consecutive stored entries from from through to: at least one,
// and further ones while their total Size is within maxBytes. It returns
// ErrTrimmed if from is at or below the base, and ErrNotStored if it is beyond
// the last entry. A Write shows no later than it is acknowledged.
func (l *Log) Read(from, to paxos.Instance, maxBytes int) ([]paxos.Entry, error) {
	var entries []paxos.Entry
	err := l.view(func(v view) (err error) {
		base, last := v.bounds()
		switch {
		case from <= base.Instance:
			return fmt.Errorf("instance %d is %w: the log begins after %d", from, ErrTrimmed, base.Instance)
		case from > last:
			return fmt.Errorf("instance %d is %w: the log ends at %d", from, ErrNotStored, last)
		case to < from:
			return fault.New(fault.ErrInvalid, "no instances lie from %d to %d", from, to)
		}
		entries, err = readEntries(v, from, min(to, last), maxBytes)
		return err
	})
	return entries, err
}

func readEntries(v view, from, to paxos.Instance, maxBytes int) ([]paxos.Entry, error) {
	var entries []paxos.Entry
	for i, limit := from, noLimit; i <= to; i++ {
		e, err := v.entry(i, limit)
		if errors.Is(err, errTooLarge) {
			break
		} else if err != nil {
			return nil, err
		}
		entries = append(entries, e)
		maxBytes -= e.Size()
		limit = maxBytes
	}
	return entries, nil
}

// Search returns the header of the last stored entry through to for which pred
// is false, or the base if there is none. Along the log, pred must be false and
// then true; it must not use the Log. Search reads no large bodies.
func (l *Log) Search(to paxos.Instance, pred func(paxos.Header) bool) (paxos.Header, error) {
	var found paxos.Header
	err := l.view(func(v view) error {
		var high paxos.Instance
		found, high = v.bounds()
		for high = min(high, to); found.Instance < high; {
			middle := high - (high-found.Instance)/2
			h, err := v.header(middle)
			if err != nil {
				return err
			}
			if pred(h) {
				high = middle - 1
			} else {
				found = h
			}
		}
		return nil
	})
	if err != nil {
		return paxos.Header{}, err
	}
	return found, nil
}

// view records any damage that fn meets, so that a restart does not trust the log.
func (l *Log) view(fn func(view) error) error {
	l.reading.RLock()
	defer l.reading.RUnlock()
	err := l.backend.view(fn)
	if errors.Is(err, ErrDamaged) {
		fresh := false
		_, saveErr := l.disk.folder.update(func(m *manifest) {
			if fresh = !l.voided(m); fresh {
				m.void(l.ring)
			}
		})
		if fresh {
			l.disk.logger.Error("a ring's storage is damaged", "ring", l.ring, "err", err)
		}
		err = errors.Join(err, saveErr)
	}
	if err != nil {
		return fmt.Errorf("ring %d: %w", l.ring, err)
	}
	return nil
}

// voided reports whether damage has been recorded since the log was opened or
// discarded. No Write may then clear Forgot.
func (l *Log) voided(m *manifest) bool { return m.rings[l.ring].epoch != l.epoch }

// Discard empties the log and sets Forgot, durably, keeping the promised ballot.
// It drops queued Writes and waits for a call of done in progress, so the caller
// must hold nothing that done needs. Once it returns, no earlier Write is
// acknowledged, and IDs may begin again.
func (l *Log) Discard() (paxos.Stored, error) {
	c := l.committer
	defer func() { // last, with no lock held that done could need
		l.acking.Lock()
		defer l.acking.Unlock()
	}()
	c.applying.Lock()
	defer c.applying.Unlock()
	l.reading.Lock()
	defer l.reading.Unlock()
	if !c.drop(l) {
		return paxos.Stored{}, ErrClosed
	}
	l.discards.Add(1)
	l.snapshotted = paxos.Header{}
	m, err := l.disk.folder.update(func(m *manifest) { m.void(l.ring) })
	if err == nil {
		l.epoch = m.rings[l.ring].epoch
		err = l.backend.empty(m.rings[l.ring])
	}
	if l.err = err; err != nil {
		return paxos.Stored{}, fmt.Errorf("cannot discard ring %d: %w", l.ring, err)
	}
	return paxos.Stored{Promise: m.rings[l.ring].promise}, nil
}

// An extent is the instances that a log holds: those after base, through last.
type extent struct{ base, last paxos.Instance }

// after returns the extent once w is applied, or why w does not fit.
func (x extent) after(w *paxos.Write) (extent, error) {
	switch {
	case w.Reset && (w.Base == nil || w.Snapshot == nil):
		return x, errors.New("it resets the log without a base and a snapshot")
	case w.Reset:
		x = extent{w.Base.Instance, w.Base.Instance}
	case w.Base != nil && w.Base.Instance > x.last:
		return x, fmt.Errorf("its base %d is beyond the last entry, %d", w.Base.Instance, x.last)
	case w.Base != nil:
		x.base = max(x.base, w.Base.Instance)
	}
	for n := range w.Entries {
		i := w.Entries[n].Instance
		if i <= x.base || i > x.last+1 || n > 0 && i != x.last+1 {
			return x, fmt.Errorf("its entry %d does not follow in a log that runs from after %d to %d", i, x.base, x.last)
		}
		x.last = i
	}
	return x, nil
}
