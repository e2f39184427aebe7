package paxos

import (
	"container/list"
	"math"
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/merge"
)

const (
	maxSpans   = 32 // runs per sender whose seqs a retry can recall
	spanSize   = 24
	senderSize = 160
)

// senders is the duplicate filter. It forgets the least recently active senders
// to stay within its limit, but none that was active within its memory: it
// refuses new ones instead. Its times are those of Header.Elapsed.
type senders struct {
	limit  int
	memory merge.Slot
	size   int
	byName map[string]*list.Element
	byAge  list.List // of *sender, least recently active first
}

type sender struct {
	name   string
	active merge.Slot
	spans  []span // the latest runs, oldest first; never empty
}

// A span is consecutive numbers of one sender that got consecutive seqs.
type span struct{ number, count, seq uint64 }

func (s *sender) size() int { return senderSize + len(s.name) + spanSize*len(s.spans) }

func (s *sender) next() uint64 {
	last := s.spans[len(s.spans)-1]
	return last.number + last.count
}

func newSenders(limit int, memory merge.Slot) *senders {
	return &senders{limit: limit, memory: memory, byName: map[string]*list.Element{}}
}

func (t *senders) judge(run packedRun, now merge.Slot) Verdict {
	el := t.byName[string(run.name)]
	if el == nil {
		switch {
		case run.number != 1:
			return Verdict{OutOfOrder, 1}
		case t.size >= t.limit && !t.oldestExpired(now):
			return Verdict{Outcome: TableFull}
		}
		return Verdict{Outcome: Ordered}
	}
	s := el.Value.(*sender)
	switch next := s.next(); {
	case run.number == next:
		return Verdict{Outcome: Ordered}
	case run.number > next || run.count > next-run.number:
		return Verdict{OutOfOrder, next}
	}
	for _, sp := range s.spans {
		if run.number >= sp.number && run.number+run.count <= sp.number+sp.count {
			return Verdict{Duplicate, sp.seq + run.number - sp.number}
		}
	}
	return Verdict{Outcome: Duplicate}
}

func (t *senders) record(run packedRun, seq uint64, now merge.Slot) {
	sp := span{run.number, run.count, seq}
	if el := t.byName[string(run.name)]; el == nil {
		t.add(&sender{name: string(run.name), active: now, spans: []span{sp}})
	} else {
		s := el.Value.(*sender)
		t.size -= s.size()
		s.extend(sp, t.size+s.size() < t.limit || t.oldestExpired(now))
		t.size += s.size()
		s.active = now
		t.byAge.MoveToBack(el)
	}
	for t.size > t.limit && t.oldestExpired(now) {
		s := t.byAge.Remove(t.byAge.Front()).(*sender)
		delete(t.byName, s.name)
		t.size -= s.size()
	}
}

func (s *sender) extend(sp span, mayGrow bool) {
	if last := &s.spans[len(s.spans)-1]; last.seq+last.count == sp.seq && s.next() == sp.number {
		last.count += sp.count
		return
	}
	if !mayGrow || len(s.spans) >= maxSpans {
		s.spans = slices.Delete(s.spans, 0, 1)
	}
	s.spans = append(s.spans, sp)
}

func (t *senders) add(s *sender) {
	t.byName[s.name] = t.byAge.PushBack(s)
	t.size += s.size()
}

func (t *senders) oldestExpired(now merge.Slot) bool {
	el := t.byAge.Front()
	return el != nil && el.Value.(*sender).active+t.memory < now
}

func (t *senders) clone() *senders { return t.through(math.MaxUint64) }

// through returns a copy that knows of no message above seq. A sender whose runs, as far
// as they are recalled, all lie above is forgotten.
func (t *senders) through(seq uint64) *senders {
	c := newSenders(t.limit, t.memory)
	for el := t.byAge.Front(); el != nil; el = el.Next() {
		s := el.Value.(*sender)
		var spans []span
		for _, sp := range s.spans {
			if sp.seq > seq {
				break
			}
			if sp.count > 0 && sp.count-1 > seq-sp.seq {
				sp.count = seq - sp.seq + 1
			}
			spans = append(spans, sp)
		}
		if spans != nil {
			c.add(&sender{s.name, s.active, spans})
		}
	}
	return c
}

// append encodes the senders, least recently active first:
//
//	count | count × (name | active | count | count × (number | count | seq))
func (t *senders) append(b []byte) []byte {
	b = wire.AppendUint(b, t.byAge.Len())
	for el := t.byAge.Front(); el != nil; el = el.Next() {
		s := el.Value.(*sender)
		b = appendUints(wire.AppendBytes(b, s.name), uint64(s.active), uint64(len(s.spans)))
		for _, sp := range s.spans {
			b = appendUints(b, sp.number, sp.count, sp.seq)
		}
	}
	return b
}

func (t *senders) read(r *wire.Reader) {
	for n := r.Count(); n > 0; n-- {
		s := &sender{string(r.Bytes()), merge.Slot(r.Uint()), wire.List(r, func(r *wire.Reader) span {
			return span{r.Uint(), r.Uint(), r.Uint()}
		})}
		if len(s.spans) == 0 || t.byName[s.name] != nil {
			r.Fail("bad record of sender %q", s.name)
			return
		}
		t.add(s)
	}
}
