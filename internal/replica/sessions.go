package replica

import (
	"bytes"
	"cmp"
	"time"

	"github.com/tidwall/btree"

	"github.com/mrpd/mrpd/internal/fault"
	"github.com/mrpd/mrpd/internal/merge"
)

// sessionLimits decide what a replica does with a request, so they are part of the
// format. Only tests use any but the standard ones.
type sessionLimits struct {
	records int // sessions, and requests not yet acknowledged: about 100 bytes each
	kept    int // bytes of results
}

// Sessions that outlast longLife get only half the table, so that forged ones, or those
// from a wrong clock, cannot keep the rest out for good.
const longLife = time.Hour

var standardLimits = sessionLimits{records: 1 << 19, kept: 32 << 20}

var (
	errExpired   = fault.New(ErrSessionExpired, "the session has expired; open another")
	errTableFull = fault.New(fault.ErrOverloaded, "too many sessions or unacknowledged requests")
	errAcked     = fault.New(ErrResultGone, "the client has acknowledged this request already")
	errDropped   = fault.New(ErrResultGone, "the request has run, but its results are no longer kept")
	errTooLarge  = fault.New(ErrResultGone, "the request has run, but its results are above the limit of %d bytes", maxResultBytes)
)

// sessions is what one ring's requests have made of their sessions. Its verdicts
// depend on those requests alone, never on results, so every partition that follows
// the shared ring rules alike on a request that spans them.
type sessions struct {
	limits  sessionLimits
	records *btree.BTreeG[record]   // soonest to expire first
	kept    *btree.Map[uint64, Key] // the records with results, by stamp
	stamp   uint64                  // counts the results ever kept
	bytes   int                     // of results
	open    int                     // sessions
}

// A record is a request that has run or, under number 0, a session.
type record struct {
	Key
	mark    uint64 // a session's acknowledged mark; a request's stamp, or 0 without results
	results Results
}

func newSessions(limits sessionLimits) *sessions {
	less := func(a, b record) bool {
		if a.Session == b.Session {
			return a.Number < b.Number
		}
		return cmp.Or(cmp.Compare(a.Session.Expires, b.Session.Expires), bytes.Compare(a.Session.ID[:], b.Session.ID[:])) < 0
	}
	return &sessions{limits: limits, records: btree.NewBTreeGOptions(less, btree.Options{NoLocks: true}), kept: new(btree.Map[uint64, Key])}
}

// view returns the records as they are now, copied on write.
func (t *sessions) view() *sessions { return &sessions{records: t.records.Copy(), stamp: t.stamp} }

// admit rules on a request at a slot. If it is to run, the caller must then call
// record. Otherwise the results or the error are its answer.
func (t *sessions) admit(r *Request, slot merge.Slot, lambda uint64) (run bool, _ Results, _ error) {
	if r.Session.Expires < slot {
		return false, nil, errExpired
	}
	session, known := t.records.Get(record{Key: Key{Session: r.Session}})
	if known && r.Acked > session.mark {
		t.acknowledge(r.Session, r.Acked)
	}
	if r.Number <= session.mark {
		return false, nil, errAcked
	}
	if earlier, ran := t.records.Get(record{Key: Key{r.Session, r.Number}}); ran {
		results, err := earlier.answer()
		return false, results, err
	}
	limit := t.limits.records
	if r.Session.Expires-slot > merge.Slots(lambda, longLife) {
		limit /= 2
	}
	if t.records.Len()+2 > limit {
		return false, nil, errTableFull
	}
	if !known {
		t.insert(record{Key: Key{Session: r.Session}, mark: r.Acked})
	}
	return true, nil, nil
}

func (r *record) answer() (Results, error) {
	if r.mark == 0 {
		return nil, errDropped
	}
	return r.results, nil
}

func (t *sessions) acknowledge(s Session, through uint64) {
	t.records.Set(record{Key: Key{Session: s}, mark: through})
	for found := true; found; {
		var first record
		t.records.Ascend(record{Key: Key{s, 1}}, func(r record) bool { first = r; return false })
		if found = first.Session == s && first.Number <= through; found {
			t.remove(first)
		}
	}
}

// record notes that a request has run, and keeps its results if there are any. The
// oldest make room.
func (t *sessions) record(key Key, results Results) {
	r := record{Key: key}
	if results != nil {
		t.stamp++
		r.mark, r.results = t.stamp, results
	}
	t.insert(r)
	for t.bytes > t.limits.kept && t.kept.Len() > 1 {
		_, oldest, _ := t.kept.PopMin()
		was, _ := t.records.Set(record{Key: oldest})
		t.bytes -= was.results.size()
	}
}

func (t *sessions) insert(r record) {
	if t.records.Set(r); r.Number == 0 {
		t.open++
	} else if r.mark != 0 {
		t.kept.Load(r.mark, r.Key)
		t.bytes += r.results.size()
	}
}

func (t *sessions) remove(r record) {
	if t.records.Delete(r); r.Number == 0 {
		t.open--
	} else if r.mark != 0 {
		t.kept.Delete(r.mark)
		t.bytes -= r.results.size()
	}
}

// expire forgets the sessions that no request at slot or later can use.
func (t *sessions) expire(slot merge.Slot) {
	for r, ok := t.records.Min(); ok && r.Session.Expires < slot; r, ok = t.records.Min() {
		t.remove(r)
	}
}

// lookup reports whether a request has run or been acknowledged, and its answer if so.
func (t *sessions) lookup(key Key) (found bool, _ Results, _ error) {
	if r, ran := t.records.Get(record{Key: key}); ran {
		results, err := r.answer()
		return true, results, err
	}
	if session, _ := t.records.Get(record{Key: Key{Session: key.Session}}); key.Number <= session.mark {
		return true, nil, errAcked
	}
	return false, nil, nil
}

// size is what results count for against every bound in bytes.
func (r Results) size() int { return 64 + 32*len(r) + commandBytes(r) }
