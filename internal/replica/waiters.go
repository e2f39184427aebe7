package replica

import (
	"errors"
	"slices"
	"sync"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// maxWaiting bounds what waits for one replica. Each caller counts for waiterBytes, and
// for its commands.
const (
	maxWaiting  = 64 << 20
	waiterBytes = 512
)

// errElsewhere says that this node's replica is not serving, and another is.
var errElsewhere = fault.New(fault.ErrUnavailable, "its replica is recovering")

// waiters are the callers that wait for one replica. A caller is admitted under the
// same lock as a refusal is dealt out, so none is left waiting for a request that the
// replica passes over by loading a checkpoint.
type waiters struct {
	mu      sync.Mutex
	refusal error // nil while the replica takes callers
	bytes   int
	tickets map[uint64]*pending
	fetches map[Key][]chan<- answer
	reads   map[*Read]func(answer)
	changed chan struct{} // closed at the next write, if anyone has asked
}

func newWaiters() waiters {
	return waiters{tickets: map[uint64]*pending{}, fetches: map[Key][]chan<- answer{}, reads: map[*Read]func(answer){}}
}

// An answer is a partition's verdict on a request, or a failure to learn it.
type answer struct {
	results      Results
	err, failure error

	applied uint64 // of a read: see Read
	strict  bool
	epoch   Epoch
}

func (w *waiters) setRoute(local bool, refusal string) {
	switch {
	case local:
		w.refusal = nil
	case refusal == "":
		w.refusal = errElsewhere
	case w.refusal == nil || w.refusal.Error() != refusal:
		w.refusal = unavailable(refusal)
	}
}

// admit takes room for a caller and, still under the lock, runs register.
func (w *waiters) admit(bytes int, register func()) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case w.refusal != nil:
		return w.refusal
	case w.bytes > 0 && w.bytes+bytes > maxWaiting:
		return fault.New(fault.ErrOverloaded, "too many requests are waiting for this node's replica")
	}
	w.bytes += bytes
	register()
	return nil
}

func (w *waiters) check() error { return w.admit(0, func() {}) }

func (w *waiters) addTicket(p *pending) error {
	return w.admit(p.bytes, func() { w.tickets[p.ticket.Serial] = p })
}

func (w *waiters) removeTicket(serial uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.takeTicket(serial)
}

func (w *waiters) takeTicket(serial uint64) *pending {
	p := w.tickets[serial]
	if p != nil {
		delete(w.tickets, serial)
		w.bytes -= p.bytes
	}
	return p
}

// addFetch has the answer to key sent to a channel with room for it, unless removeFetch
// comes first. The caller must call that in any case.
func (w *waiters) addFetch(key Key, to chan<- answer) error {
	return w.admit(waiterBytes, func() { w.fetches[key] = append(w.fetches[key], to) })
}

func (w *waiters) removeFetch(key Key, to chan<- answer) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.bytes -= waiterBytes
	if w.fetches[key] = slices.DeleteFunc(w.fetches[key], func(c chan<- answer) bool { return c == to }); len(w.fetches[key]) == 0 {
		delete(w.fetches, key)
	}
}

func (w *waiters) found(key Key, a answer) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.answerFetches(key, a)
}

func (w *waiters) answerFetches(key Key, a answer) {
	for _, to := range w.fetches[key] {
		to <- a
	}
	delete(w.fetches, key)
}

// nextChange returns a channel that is closed once the replica has applied a write, or
// has stopped.
func (w *waiters) nextChange() <-chan struct{} {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.changed == nil {
		w.changed = make(chan struct{})
	}
	return w.changed
}

func readBytes(r *Read) int { return waiterBytes + executor.CommandBytes(r.Commands) }

func (w *waiters) addRead(r *Read, done func(answer)) error {
	return w.admit(readBytes(r), func() { w.reads[r] = done })
}

func (w *waiters) answerRead(r *Read, a answer) {
	w.reads[r](a)
	delete(w.reads, r)
	w.bytes -= readBytes(r)
}

// settle hands a core's output to those who wait for it.
func (w *waiters) settle(origin uint64, partition int, out *Output, local bool, refusal string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.setRoute(local, refusal)
	for i := range out.Outcomes {
		o := &out.Outcomes[i]
		a := answer{results: o.Results, err: o.Err}
		if o.Ticket.Origin == origin {
			if p := w.takeTicket(o.Ticket.Serial); p != nil {
				p.answered(partition, a)
			}
		}
		if len(w.fetches) > 0 {
			w.answerFetches(o.Key, a)
			w.answerFetches(o.Ticket.Key(), a)
		}
	}
	for _, r := range out.Reads {
		if r.Err != nil && !isVerdict(r.Err) {
			w.answerRead(r, answer{failure: r.Err})
		} else {
			w.answerRead(r, answer{results: r.Results, err: r.Err, applied: r.Applied, strict: r.Strict, epoch: r.Epoch})
		}
	}
	if out.Refusal != "" {
		w.refuse(out.Refusal)
	}
	if out.Changed {
		w.noteChange()
	}
}

// isVerdict reports whether a read's error is the partition's, so that no other replica need be tried.
func isVerdict(err error) bool {
	return errors.Is(err, ErrResultGone) || errors.Is(err, ErrSessionExpired) || errors.Is(err, fault.ErrMoved) || errors.Is(err, fault.ErrSwitching)
}

func (w *waiters) noteChange() {
	if w.changed != nil {
		close(w.changed)
		w.changed = nil
	}
}

func (w *waiters) refuse(why string) {
	a := answer{failure: errors.New(why)}
	for serial := range w.tickets {
		w.takeTicket(serial).answered(0, a)
	}
	for key := range w.fetches {
		w.answerFetches(key, a)
	}
	w.noteChange()
}

func (w *waiters) close(why string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.setRoute(false, why)
	w.refuse(why)
	for r := range w.reads {
		w.answerRead(r, answer{failure: w.refusal})
	}
}
