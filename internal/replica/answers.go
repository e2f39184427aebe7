package replica

import "errors"

// An Outcome is this partition's answer to a request.
type Outcome struct {
	Key     Key // zero without a session
	Ticket  Ticket
	ReplyTo []byte // nil during replay; part of a batch, so copy it to keep it
	Results Results
	Err     error
}

// answers is the executor's Listener. It gathers the Outcomes of a pass, and keeps those
// that someone may come for and that are in no table of sessions.
type answers struct {
	origin   uint64 // of this node's tickets
	live     bool   // the replay is over, so clients may be waiting
	cache    cache
	outcomes []Outcome
	bytes    int // of their results
}

// soughtByKey reports whether a client may fetch a request's results by its session.
func (a *answers) soughtByKey(e *Envelope) bool {
	nodeWaits := e.Ticket != Ticket{} && len(e.ReplyTo) == 0
	return a.live && e.Session != Session{} && !nodeWaits
}

func (a *answers) Wants(e *Envelope) bool {
	return a.soughtByKey(e) || e.Keep || e.Ticket.Origin == a.origin
}

func (a *answers) Answer(e *Envelope, results Results, err error) {
	o := Outcome{Key: Key{Session: e.Session, Number: e.Number}, Ticket: e.Ticket, Results: results, Err: err}
	if a.live && len(e.ReplyTo) > 0 {
		o.ReplyTo = e.ReplyTo
	}
	if inNoTable := e.ReadOnly || errors.Is(err, ErrSessionExpired); inNoTable && a.soughtByKey(e) {
		a.cache.add(o.Key, results, err)
	}
	if e.Keep {
		a.cache.add(e.Ticket.Key(), results, err)
	}
	a.outcomes, a.bytes = append(a.outcomes, o), a.bytes+results.Size()
}

// Full ends a pass before the cache turns over, so that its results can still be fetched.
func (a *answers) Full() bool { return a.bytes > a.cache.limit/2 }

// take returns the Outcomes, and gathers the next in spare.
func (a *answers) take(spare []Outcome) (outcomes []Outcome) {
	clear(spare)
	outcomes, a.outcomes, a.bytes = a.outcomes, spare[:0], 0
	return outcomes
}

// forget drops what a machine that has failed has answered, and perhaps not flushed.
func (a *answers) forget() { *a = answers{origin: a.origin, cache: cache{limit: a.cache.limit}} }
