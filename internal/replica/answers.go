package replica

import (
	"errors"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/merge"
)

// An Outcome is this partition's answer to a request.
type Outcome struct {
	Key     Key // zero without a session, and if the request was rerouted
	Ticket  Ticket
	ReplyTo []byte // nil during replay; part of a batch, so copy it to keep it
	Results Results
	Err     error
}

// answers is the executor's Listener. It gathers the Outcomes of a pass, and keeps those
// that someone may come for and that are in no table of sessions.
type answers struct {
	origin      uint64 // of this node's tickets
	live        bool   // the replay is over, so clients may be waiting
	cache       cache
	outcomes    []Outcome
	bytes       int // of their results
	provisional provisional
}

// A draft is an Outcome, and the keys under which it is to be cached.
type draft struct {
	Outcome
	byKey, byTicket bool
	at, synced      merge.Position // of a provisional one, for executor.Stands
}

// provisional holds the answers to reads of several partitions until they are known to stand.
type provisional struct {
	drafts   []draft // oldest first
	synced   int     // how many have had their sync
	syncing  int     // how many will have had it once the one under way ends
	bytes    int
	unsynced int // of those bytes
}

var errTooManyProvisional = fault.New(fault.ErrOverloaded, "the replica is behind, and holds too many results of reads that span partitions")

// soughtByKey reports whether a client may fetch a request's results by its session.
func (a *answers) soughtByKey(e *Envelope) bool {
	nodeWaits := e.Ticket != Ticket{} && len(e.ReplyTo) == 0
	return a.live && e.Session != Session{} && !nodeWaits && !e.Rerouted
}

func (a *answers) Wants(e *Envelope) bool {
	return a.soughtByKey(e) || e.Keep || e.Ticket.Origin == a.origin
}

func (a *answers) Answer(e *Envelope, results Results, err error, provisionalAt merge.Position) {
	inNoTable := e.ReadOnly || err != nil && errors.Is(err, ErrSessionExpired)
	d := draft{byKey: inNoTable && a.soughtByKey(e), byTicket: e.Keep, at: provisionalAt}
	d.Outcome = Outcome{Key: Key{Session: e.Session, Number: e.Number}, Ticket: e.Ticket, Results: results, Err: err}
	if e.Rerouted {
		d.Key = Key{} // its client would take these results for those of the partitions that it named
	} else if a.live && len(e.ReplyTo) > 0 {
		d.ReplyTo = e.ReplyTo
	}
	switch p := &a.provisional; {
	case provisionalAt == merge.Position{}:
		a.publish(&d)
	case p.bytes > 2*a.cache.limit:
		d.Results, d.Err = nil, errTooManyProvisional
		a.publish(&d)
	default:
		p.drafts, p.bytes, p.unsynced = append(p.drafts, d), p.bytes+results.Size(), p.unsynced+results.Size()
	}
}

func (a *answers) publish(d *draft) {
	if d.byKey {
		a.cache.add(d.Key, d.Results, d.Err)
	}
	if d.byTicket {
		a.cache.add(d.Ticket.Key(), d.Results, d.Err)
	}
	a.outcomes, a.bytes = append(a.outcomes, d.Outcome), a.bytes+d.Results.Size()
}

// Full ends a pass before the cache turns over, so that its results can still be fetched.
func (a *answers) Full() bool { return a.bytes > a.cache.limit/2 || a.awaitsSync() }

// awaitsSync reports whether no more requests should run until a sync has ended.
func (a *answers) awaitsSync() bool { return a.provisional.unsynced > a.cache.limit/2 }

func (p *provisional) wantsSync() bool { return p.synced < len(p.drafts) }
func (p *provisional) startSync()      { p.syncing = len(p.drafts) }

// endSync takes the own ring's last batch, or else the error that the answers become.
func (p *provisional) endSync(last merge.Position, err error) {
	for ; p.synced < p.syncing; p.synced++ {
		d := &p.drafts[p.synced]
		d.synced, p.unsynced = last, p.unsynced-d.Results.Size()
		if err != nil {
			d.Err = err
		}
	}
}

// rule publishes the provisional answers that have a ruling. Those that do not stand get void.
func (a *answers) rule(stands func(at, synced merge.Position) (stands, ruled bool), void func() error) {
	for p := &a.provisional; p.synced > 0; p.synced, p.syncing = p.synced-1, p.syncing-1 {
		d := &p.drafts[0]
		ok, ruled := stands(d.at, d.synced)
		if !ruled {
			return
		}
		p.bytes -= d.Results.Size()
		if !ok {
			d.Err = void()
		}
		if d.Err != nil {
			d.Results = nil
		}
		a.publish(d)
		*d, p.drafts = draft{}, p.drafts[1:]
	}
}

// take returns the Outcomes, and gathers the next in spare.
func (a *answers) take(spare []Outcome) (outcomes []Outcome) {
	clear(spare)
	outcomes, a.outcomes, a.bytes = a.outcomes, spare[:0], 0
	return outcomes
}

// forget drops what a machine that has failed has answered, and perhaps not flushed.
func (a *answers) forget() { *a = answers{origin: a.origin, cache: cache{limit: a.cache.limit}} }
