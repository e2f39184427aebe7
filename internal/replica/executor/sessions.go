package executor

import (
	"bytes"
	"cmp"
	"math"
	"time"

	"github.com/tidwall/btree"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// SessionLimits decide what a replica does with a request, so they are part of the
// format, and must be the same on all replicas of a service for as long as it lives.
// Only tests and the simulator use any but StandardLimits.
type SessionLimits struct {
	Records     int           // sessions, and requests not yet acknowledged: about 100 bytes each
	ResultBytes int           // of the results kept
	Life        time.Duration // how long a session is safe from a jump of slots
	VoteBytes   int           // of the votes kept; see keptVotes.weight
}

// StandardLimits are those of every node.
var StandardLimits = SessionLimits{Records: 1 << 19, ResultBytes: 32 << 20, Life: SessionLife, VoteBytes: 512 << 20}

// FarOffLives is how many lives a session may have left. With more it is far off: forged, or
// opened by a wrong clock. Such sessions get only half the table.
const FarOffLives = 6

// sessionRules are SessionLimits with the life in a cluster's slots.
type sessionRules struct {
	records, resultBytes int
	life                 merge.Slot
	voteBytes            int
	refusal              error // if set, the answer to a request that would otherwise run
}

func (l SessionLimits) rules(lambda uint64) sessionRules {
	return sessionRules{records: l.Records, resultBytes: l.ResultBytes, life: merge.Slots(lambda, l.Life), voteBytes: l.VoteBytes}
}

// lastNear returns the highest expiry that is not far off at a slot.
func (r sessionRules) lastNear(slot merge.Slot) merge.Slot { return slot + FarOffLives*r.life }

var (
	errExpired   = fault.New(fault.ErrSessionExpired, "the session has expired; open another")
	errTableFull = fault.New(fault.ErrOverloaded, "too many sessions or unacknowledged requests")
	errFarOff    = fault.New(fault.ErrOverloaded, "too many sessions have had an expiry as far off as this one's; open another")
	errAcked     = fault.New(fault.ErrResultGone, "the client has acknowledged this request already")
	errTooLarge  = fault.New(fault.ErrResultGone, "the request has run, but its results are above the limit of %d bytes", MaxResultBytes)
)

// ErrDropped stands for results that have had to make room.
var ErrDropped = fault.New(fault.ErrResultGone, "the request has run, but its results are no longer kept")

// sessions is what one ring's requests have made of their sessions. Its verdicts
// depend on those requests alone, never on results, so every partition that follows
// the shared ring rules alike on a request that spans them.
//
// Nothing runs twice because a session that has been forgotten is never admitted again:
// either its expiry has passed for good, or it is in farOff.
type sessions struct {
	records *btree.BTreeG[record]   // soonest to expire first
	kept    *btree.Map[uint64, Key] // the records with results, by stamp
	stamp   uint64                  // counts the results ever kept
	bytes   int                     // of results
	open    int                     // sessions

	// These two are empty until the first batch at feature level 2.
	clock sessionClock
	// farOff has the sessions that were far off when one of the clock's periods began.
	// One that still is at the next has had its life, and loses its records. Its name
	// stays here until it expires, so that it cannot start afresh.
	farOff *btree.BTreeG[Session]
}

// A record is a request that has run or, under number 0, a session.
type record struct {
	Key
	acked   uint64 // of a session: its client needs no results through this number
	stamp   uint64 // of a request: its place among the results ever kept, or 0 without any
	results Results
	routing
}

func sessionLess(a, b Session) bool {
	return cmp.Or(cmp.Compare(a.Expires, b.Expires), bytes.Compare(a.ID[:], b.ID[:])) < 0
}

func recordLess(a, b record) bool {
	if a.Session == b.Session {
		return a.Number < b.Number
	}
	return sessionLess(a.Session, b.Session)
}

func newSessions() *sessions {
	unlocked := btree.Options{NoLocks: true}
	return &sessions{
		records: btree.NewBTreeGOptions(recordLess, unlocked), kept: new(btree.Map[uint64, Key]),
		farOff: btree.NewBTreeGOptions(sessionLess, unlocked),
	}
}

// view returns what a checkpoint holds of the table as it is now, copied on write.
func (t *sessions) view() *sessions {
	return &sessions{records: t.records.Copy(), stamp: t.stamp, clock: t.clock, farOff: t.farOff.Copy()}
}

// admit rules on a request at the slot of the last advance. If it is to run, the caller
// must then call record. Otherwise the results or the error are its answer.
func (t *sessions) admit(r *Request, slot merge.Slot, rules sessionRules) (run bool, _ Results, _ error) {
	session, known := t.records.Get(record{Key: Key{Session: r.Session}})
	if !known && t.mayHaveForgotten(r.Session, slot) {
		return false, nil, errExpired
	}
	if known && r.Acked > session.acked {
		t.acknowledge(r.Session, r.Acked)
	}
	if r.Number <= session.acked {
		return false, nil, errAcked
	}
	if earlier, ran := t.records.Get(record{Key: Key{r.Session, r.Number}}); ran {
		results, err := earlier.answerTo(r)
		return false, results, err
	}
	if rules.refusal != nil {
		return false, nil, rules.refusal
	}
	limit := rules.records
	if r.Session.Expires > rules.lastNear(slot) {
		// A far-off session leaves its name for long, so their number needs a bound too.
		if !known && t.farOff.Len() > rules.records/8 {
			return false, nil, errFarOff
		}
		limit /= 2
	}
	if t.records.Len()+2 > limit {
		return false, nil, errTableFull
	}
	if !known {
		t.insert(record{Key: Key{Session: r.Session}, acked: r.Acked})
	}
	return true, nil, nil
}

// mayHaveForgotten reports whether a session that is not in the table may once have been.
func (t *sessions) mayHaveForgotten(s Session, slot merge.Slot) bool {
	if !t.clock.started() {
		return s.Expires < slot
	}
	_, ended := t.farOff.Get(s)
	return ended || s.Expires < max(t.clock.first, t.clock.now)
}

func (r *record) answer() (Results, error) {
	if r.stamp == 0 {
		return nil, ErrDropped
	}
	return r.results, nil
}

func (t *sessions) acknowledge(s Session, through uint64) {
	t.records.Set(record{Key: Key{Session: s}, acked: through})
	t.removeRange(s, 1, through)
}

// removeRange removes a session's records with the numbers from one through another.
func (t *sessions) removeRange(s Session, from, through uint64) {
	for found := true; found; {
		var first record
		t.records.Ascend(record{Key: Key{s, from}}, func(r record) bool { first = r; return false })
		if found = first.Session == s && first.Number <= through; found {
			t.remove(first)
		}
	}
}

// record notes that a request has run, and keeps its results if there are any. The
// oldest make room.
func (t *sessions) record(key Key, how routing, results Results, rules sessionRules) {
	r := record{Key: key}
	if t.clock.started() {
		r.routing = how
	}
	if results != nil {
		t.stamp++
		r.stamp, r.results = t.stamp, results
	}
	t.insert(r)
	for t.bytes > rules.resultBytes && t.kept.Len() > 1 {
		_, oldest, _ := t.kept.PopMin()
		t.bytes -= t.dropResults(oldest).Size()
	}
}

// dropResults leaves a record that says only that the request has run, and how it was routed.
func (t *sessions) dropResults(key Key) (dropped Results) {
	was, _ := t.records.Get(record{Key: key})
	t.records.Set(record{Key: key, routing: was.routing})
	return was.results
}

func (t *sessions) insert(r record) {
	if t.records.Set(r); r.Number == 0 {
		t.open++
	} else if r.stamp != 0 {
		t.kept.Load(r.stamp, r.Key)
		t.bytes += r.results.Size()
	}
}

func (t *sessions) remove(r record) {
	if t.records.Delete(r); r.Number == 0 {
		t.open--
	} else if r.stamp != 0 {
		t.kept.Delete(r.stamp)
		t.bytes -= r.results.Size()
	}
}

// advance is called ahead of each batch of the ring, and forgets the sessions that are
// over. At the first feature level they end by the batch's slot.
func (t *sessions) advance(h *paxos.Header, rules sessionRules) {
	now := h.Slot
	// A new history may start at the first level, under a coordinator with an old topology.
	if h.Level >= topology.Level2 || t.clock.started() {
		newPeriod := t.clock.advance(h, rules.life)
		if newPeriod {
			t.endFarOff(rules.lastNear(h.Slot))
		}
		now = t.clock.now
	}
	for r, ok := t.records.Min(); ok && r.Session.Expires < now; r, ok = t.records.Min() {
		t.remove(r)
	}
	for s, ok := t.farOff.Min(); ok && s.Expires < now; s, ok = t.farOff.Min() {
		t.farOff.Delete(s)
	}
}

// endFarOff notes the sessions that expire after lastNear, and ends those that it had
// noted a period ago.
func (t *sessions) endFarOff(lastNear merge.Slot) {
	var over []Session
	t.records.Ascend(record{Key: Key{Session: Session{Expires: lastNear + 1}}}, func(r record) bool {
		if r.Number == 0 {
			if _, noted := t.farOff.Set(r.Session); noted {
				over = append(over, r.Session)
			}
		}
		return true
	})
	for _, s := range over {
		t.removeRange(s, 0, math.MaxUint64)
	}
}

// lookup reports whether a request has run or been acknowledged, and its answer if so.
func (t *sessions) lookup(key Key) (found bool, _ Results, _ error) {
	if r, ran := t.records.Get(record{Key: key}); ran && r.rerouted {
		return true, nil, ErrRerouted
	} else if ran {
		results, err := r.answer()
		return true, results, err
	}
	if session, _ := t.records.Get(record{Key: Key{Session: key.Session}}); key.Number <= session.acked {
		return true, nil, errAcked
	}
	return false, nil, nil
}
