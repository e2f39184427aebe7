package executor

import (
	"math/bits"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/merge"
)

// While keys move, the attempts at one request may name different partitions. Results mean
// something only with the partitions that gave them, so a record says how its run was routed.

// A routing is that of an attempt. A record has one only from feature level 2.
type routing struct {
	partitions uint64 // a bit for each; zero for a single one, which its ring implies
	rerouted   bool
}

var errRoutedOtherwise = fault.New(fault.ErrResultGone, "the request has run, but it named other partitions then")

// ErrRerouted answers a fetch of a request that has run, on other partitions than its client named.
var ErrRerouted = fault.New(fault.ErrOutcomeUnknown, "a node has routed the request anew; submit it again for its results")

func routingOf(r *Request) routing {
	how := routing{rerouted: r.Rerouted}
	if len(r.Partitions) > 1 {
		for _, p := range r.Partitions {
			how.partitions |= 1 << p
		}
	}
	return how
}

// answerTo returns the record's results, if they suit another attempt.
func (r *record) answerTo(attempt *Request) (Results, error) {
	if !r.namedAsIn(attempt) || r.rerouted && !attempt.Rerouted {
		return nil, errRoutedOtherwise
	}
	return r.answer()
}

func (r *record) namedAsIn(attempt *Request) bool {
	return r.partitions == 0 || r.partitions == routingOf(attempt).partitions
}

// find returns the record of a request that has run. An error says that it may have, but that
// the table can no longer tell.
func (t *sessions) find(key Key, slot merge.Slot) (_ record, ran bool, _ error) {
	session, known := t.records.Get(record{Key: Key{Session: key.Session}})
	switch {
	case !known && t.mayHaveForgotten(key.Session, slot):
		return record{}, false, errExpired
	case key.Number <= session.acked:
		return record{}, false, errAcked
	}
	r, ran := t.records.Get(record{Key: key})
	return r, ran, nil
}

// answerRefused answers a write that the table of owners has refused, and changes nothing. An
// attempt with the same partitions may have run before they changed, and its client must not be
// told to route the request again. A run with other partitions is no such attempt: the refusal
// has the node catch up, and its search then finds the results.
func (t *sessions) answerRefused(r *Request, slot merge.Slot, refusal error) (Results, error) {
	earlier, ran, err := t.find(Key{r.Session, r.Number}, slot)
	switch {
	case err != nil:
		return nil, err
	case ran && earlier.namedAsIn(r):
		return earlier.answerTo(r)
	}
	return nil, refusal
}

// A Past is what one partition knows of a write under a session.
type Past struct {
	Ran        bool
	Rerouted   bool
	Partitions []int   // that the run named, rising; none if it spanned some below feature level 2
	Results    Results // this partition's, or nil if it has none
}

// Past looks for a write in the sessions of both rings. The error is for the write's sender.
func (x *Executor) Past(key Key) (Past, error) {
	own, ran, ownErr := x.image.own.find(key, x.at.Slot)
	if ran {
		return Past{true, own.rerouted, []int{x.partition}, own.results}, nil
	}
	shared, ran, err := x.image.shared.find(key, x.at.Slot)
	switch {
	case !ran && ownErr != nil:
		return Past{}, ownErr
	case !ran:
		return Past{}, err
	}
	past := Past{Ran: true, Rerouted: shared.rerouted, Results: shared.results}
	for rest := shared.partitions; rest != 0; rest &= rest - 1 {
		past.Partitions = append(past.Partitions, bits.TrailingZeros64(rest))
	}
	return past, nil
}
