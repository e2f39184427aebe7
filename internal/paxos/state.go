package paxos

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// MaxSubscribers bounds a ring's named subscribers.
const MaxSubscribers = 1024

// A Subscriber is a named reader's acknowledged position.
type Subscriber struct {
	Through merge.Slot // it has consumed this ring's batches up to here
	Cursor  []byte
	Held    merge.Slot // see Hold and Release
}

// A Fork records where a ring last went on after a majority may have forgotten.
type Fork struct {
	History Ballot     // the history that began there; zero if there never was a fork
	First   merge.Slot // the first slot of the new history
}

// Append encodes f as varints, in the order of its fields.
func (f Fork) Append(b []byte) []byte {
	return appendUints(b, uint64(f.History), uint64(f.First))
}

// ReadFork decodes what Fork.Append wrote.
func ReadFork(r *wire.Reader) Fork {
	return Fork{Ballot(r.Uint()), merge.Slot(r.Uint())}
}

// state is the ring's replicated state: a function of its log. Every member
// keeps it for the decided log. The coordinator keeps a second one for its whole
// log, by which it rules on new batches.
type state struct {
	instance    Instance // the last entry applied
	fork        Fork
	voters      voters // empty until the first entry
	streams     map[topology.NodeID]stream
	senders     *senders
	subscribers map[string]Subscriber
	plans       subscriptions
}

// A stream is the last batch ordered for a proposer.
type stream struct {
	id, number uint64
	at         Instance
}

func newState(cfg *Config) *state {
	return &state{
		streams:     map[topology.NodeID]stream{},
		senders:     newSenders(cfg.SenderTable, merge.Slots(cfg.Merge.Lambda, cfg.SenderMemory)),
		subscribers: map[string]Subscriber{},
		plans:       subscriptions{},
	}
}

// admits reports whether p is its proposer's next batch, or else whether it may
// be a later one.
//
// A new stream's first batch must come from a proposer that has seen the last
// batch of its old one. A stray copy of a first batch fails that test, because
// proposers stop resending what they have seen decided. No batch crosses into a new
// history, at whose start proposers give up what they have in flight.
func (s *state) admits(p *Propose) (next, later bool) {
	if p.History != s.fork.History {
		return false, false
	}
	last := s.streams[p.Batch.Proposer]
	if p.Batch.Stream == last.id {
		return p.Batch.Number == last.number+1, p.Batch.Number > last.number+1
	}
	return p.Batch.Number == 1 && p.Seen >= last.at, p.Batch.Number > 1
}

// rule fills in e's verdicts and totals, and applies it.
func (s *state) rule(prev Header, e *Entry) {
	s.begin(prev, e)
	e.Seq, e.DataSlot = prev.Seq, prev.DataSlot
	for _, run := range runs(e.Body) {
		v := s.judge(run, &e.Header)
		if run.kind == Deliver && v.Outcome == Ordered && run.count > 0 {
			v.Seq = e.Seq + 1
			e.Seq, e.DataSlot = e.Seq+run.count, e.Slot
		}
		s.record(run, v, &e.Header)
		e.Verdicts = append(e.Verdicts, v)
	}
	e.Bytes = prev.Bytes + uint64(e.Size())
}

// apply advances the state by an entry that a coordinator has ruled on.
func (s *state) apply(prev Header, e *Entry) {
	if s.begin(prev, e) {
		for i, run := range runs(e.Body) {
			s.record(run, e.Verdicts[i], &e.Header)
		}
	}
}

// begin reports whether e is news. It need not be: a member that starts from
// another's state goes on to fetch the entries which that state covers.
func (s *state) begin(prev Header, e *Entry) bool {
	if e.History > s.fork.History {
		s.fork = Fork{History: e.History, First: e.Slot}
		if s.instance >= e.Instance {
			s.rewind(prev)
		}
	}
	if e.Instance <= s.instance {
		return false
	}
	assert(e.Instance == s.instance+1, "the state skips an instance")
	s.instance = e.Instance
	if v, ok := e.voters(); ok {
		s.voters = v
	}
	if e.Batch.Proposer != 0 {
		s.streams[e.Batch.Proposer] = stream{e.Batch.Stream, e.Batch.Number, e.Instance}
	}
	return true
}

// rewind sets back a state that covers entries which the ring has lost.
func (s *state) rewind(to Header) {
	s.instance, s.voters.at = to.Instance, min(s.voters.at, to.Instance)
	clear(s.streams)
	s.senders = s.senders.through(to.Seq)
}

func (s *state) judge(run packedRun, h *Header) Verdict {
	switch {
	case run.kind == Deliver && len(run.name) > 0:
		return s.senders.judge(run, h.Elapsed())
	case run.kind == Replan:
		return s.plans.judge(run)
	case s.predatesRewind(run):
		return Verdict{Outcome: OutOfOrder}
	case (run.kind == Acknowledge || run.kind == Hold) && len(s.subscribers) >= MaxSubscribers:
		if _, known := s.subscribers[string(run.name)]; !known {
			return Verdict{Outcome: TableFull}
		}
	}
	return Verdict{Outcome: Ordered}
}

func (s *state) record(run packedRun, v Verdict, h *Header) {
	switch {
	case v.Outcome != Ordered:
	case run.kind == Deliver && len(run.name) > 0:
		s.senders.record(run, v.Seq, h.Elapsed())
	case run.kind == Acknowledge:
		cursor := wire.NewReader(run.messages).Bytes()
		if sub := s.subscribers[string(run.name)]; !cursorBefore(cursor, sub.Cursor) {
			s.subscribers[string(run.name)] = sub.movedTo(cursor, merge.Slot(run.number))
		}
	case run.kind == Hold:
		sub, known := s.subscribers[string(run.name)]
		sub.Held = max(sub.Held, merge.Slot(run.number))
		if !known {
			sub.Through = h.Slot - 1
		}
		s.subscribers[string(run.name)] = sub
	case run.kind == Unsubscribe, run.kind == Release && s.subscribers[string(run.name)].Held <= merge.Slot(run.number):
		delete(s.subscribers, string(run.name))
	case run.kind == Replan:
		s.plans.replan(run, h.Slot)
	case run.kind == Advance:
		s.plans.advance(run)
	}
}

const stateVersion = 1

// encode returns the state as it is stored and sent:
//
//	version | instance | fork: history, first
//	voters: instance | revision | count | count × node
//	count | count × (proposer | stream | number | instance)
//	count | count × (name | through | cursor | held)
//	subscriptions
//	senders
func (s *state) encode() []byte {
	b := s.fork.Append(appendUints(nil, stateVersion, uint64(s.instance)))
	b = appendNodes(appendUints(b, uint64(s.voters.at), s.voters.revision), s.voters.ids)
	b = wire.AppendUint(b, len(s.streams))
	for _, id := range slices.Sorted(maps.Keys(s.streams)) {
		st := s.streams[id]
		b = appendUints(b, uint64(id), st.id, st.number, uint64(st.at))
	}
	b = wire.AppendUint(b, len(s.subscribers))
	for _, name := range slices.Sorted(maps.Keys(s.subscribers)) {
		sub := s.subscribers[name]
		b = wire.AppendBytes(wire.AppendUint(wire.AppendBytes(b, name), sub.Through), sub.Cursor)
		b = wire.AppendUint(b, sub.Held)
	}
	return s.senders.append(s.plans.append(b))
}

// decodeState is the inverse of encode. No bytes stand for the empty state.
func decodeState(cfg *Config, b []byte) (*state, error) {
	s := newState(cfg)
	if len(b) == 0 {
		return s, nil
	}
	r := wire.NewReader(b)
	if v := r.Uint(); v != stateVersion {
		return nil, fmt.Errorf("ring state has format %d, and this build reads format %d", v, stateVersion)
	}
	s.instance = Instance(r.Uint())
	s.fork = ReadFork(r)
	s.voters = voters{Instance(r.Uint()), r.Uint(), readNodes(r)}
	for n := r.Count(); n > 0 && r.Err() == nil; n-- {
		id := topology.NodeID(r.Uint32())
		s.streams[id] = stream{r.Uint(), r.Uint(), Instance(r.Uint())}
	}
	for n := r.Count(); n > 0 && r.Err() == nil; n-- {
		name := string(r.Bytes())
		s.subscribers[name] = Subscriber{merge.Slot(r.Uint()), bytes.Clone(r.Bytes()), merge.Slot(r.Uint())}
	}
	s.plans.read(r)
	s.senders.read(r)
	return s, r.Close()
}

func (s *state) clone() *state {
	c := *s
	c.streams, c.subscribers, c.senders = maps.Clone(s.streams), maps.Clone(s.subscribers), s.senders.clone()
	c.plans = maps.Clone(s.plans)
	return &c
}

func appendUints(b []byte, values ...uint64) []byte {
	for _, v := range values {
		b = wire.AppendUint(b, v)
	}
	return b
}
