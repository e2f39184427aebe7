package sim

import (
	"bytes"
	"slices"
	"sort"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// truth is what has been decided in a ring, as told by the first member to learn
// each instance. Every member is checked against it at every step, crashes and
// restarts notwithstanding.
type truth struct {
	world    *World
	ring     topology.RingID
	history  paxos.Ballot
	headers  map[paxos.Instance]paxos.Header
	last     paxos.Header
	batches  []paxos.Entry // those with messages, in order
	frontier merge.Slot    // the furthest that any member has passed
	seen     map[paxos.EntryID]proposal
	revoted  bool // an entry that sets the voters has yet to be checked
	mayFork  bool // a majority has been in the state of having forgotten
	fewest   int  // acceptors that the ring has been given since it last had no change under way
	realTime
}

// A proposal is an entry, and the true times between which its coordinator ordered it: the start
// and the end of a pass.
type proposal struct {
	paxos.Entry
	began, at time.Duration
	after     merge.Position // what strict order obliges it to follow
}

func idOf(h *paxos.Header) paxos.EntryID {
	return paxos.EntryID{Ballot: h.Ballot, Instance: h.Instance}
}

func newTruth(w *World, spec topology.Ring) *truth {
	return &truth{world: w, ring: spec.ID, fewest: len(spec.Acceptors)}
}

// proposed notes an entry on its way to a disk. Members evict and trim entries
// as soon as they may, so this is where the truth gets their contents.
func (t *truth) proposed(entries []paxos.Entry, passBegan time.Duration) {
	if t.seen == nil {
		t.seen = map[paxos.EntryID]proposal{}
	}
	for _, e := range entries {
		id := idOf(&e.Header)
		if first, ok := t.seen[id]; !ok {
			t.seen[id] = proposal{e, passBegan, t.world.now, t.shownInSet()}
		} else if first.Header != e.Header || !bytes.Equal(first.Body, e.Body) || !slices.Equal(first.Verdicts, e.Verdicts) {
			t.world.Failf("ring %d has two values for instance %d in ballot %v", t.ring, e.Instance, e.Ballot)
		}
	}
}

func (t *truth) observe(m *Member) {
	p := m.progress
	decided := p.Decided
	switch {
	case decided.History < t.history:
		return // it has yet to hear of the fork
	case decided.History > t.history:
		t.fork(decided)
	case decided.Instance > t.last.Instance:
		t.extend(decided, true)
		t.checkVoters(m)
	case decided != t.headers[decided.Instance]:
		t.world.Failf("agreement: node %d decided %+v in ring %d, but another decided %+v",
			m.node.ID, decided, t.ring, t.headers[decided.Instance])
	}
	if next, ok := t.headers[decided.Instance+1]; ok && next.Slot <= p.Frontier {
		t.world.Failf("order: node %d passed slot %d of ring %d without instance %d at slot %d",
			m.node.ID, p.Frontier, t.ring, next.Instance, next.Slot)
	}
	t.frontier = max(t.frontier, p.Frontier)
}

// extend adds the entries through decided.
func (t *truth) extend(decided paxos.Header, checkSlots bool) {
	var chain []paxos.Entry
	id := idOf(&decided)
	for id.Instance > t.last.Instance {
		e, ok := t.seen[id]
		if !ok {
			t.world.Failf("durability: ring %d decided instance %d, which no acceptor has stored", t.ring, id.Instance)
		}
		chain, id = append(chain, e.Entry), paxos.EntryID{Ballot: e.Prev, Instance: e.Instance - 1}
	}
	if id.Ballot != t.last.Ballot {
		t.world.Failf("agreement: ring %d decided instance %d in ballot %v, and now goes on from ballot %v's",
			t.ring, t.last.Instance, t.last.Ballot, id.Ballot)
	}
	if t.headers == nil {
		t.headers = map[paxos.Instance]paxos.Header{}
	}
	for _, e := range slices.Backward(chain) {
		if checkSlots && e.Slot <= t.frontier {
			t.world.Failf("order: ring %d decided slot %d after a learner had passed slot %d", t.ring, e.Slot, t.frontier)
		}
		t.checkElapsed(&e.Header)
		t.revoted = t.revoted || e.Batch.Proposer == 0 && len(e.Body) > 0
		t.headers[e.Instance], t.last = e.Header, e.Header
		if e.HasMessages() {
			t.checkRealTime(&e.Header)
			t.world.checkCauses(t.ring, &e)
			t.batches = append(t.batches, e)
			if t.world.decided != nil {
				t.world.decided(t.ring, &e)
			}
		}
	}
}

// checkElapsed checks that the count of elapsed time has not outrun time, up to the next entry.
func (t *truth) checkElapsed(next *paxos.Header) {
	if next.Level < t.last.Level {
		t.world.Failf("ring %d went back to feature level %d", t.ring, next.Level)
	}
	if next.Level < topology.Level2 || t.last.Instance == 0 {
		return
	}
	passed := time.Duration(fastestClock * float64(t.seen[idOf(next)].at-t.seen[idOf(&t.last)].began))
	if most := t.last.Elapsed() + merge.Slots(t.world.Cluster.Merge.Lambda, passed) + 2; next.Elapsed() < t.last.Elapsed() || next.Elapsed() > most {
		t.world.Failf("time: ring %d counted from %d to %d in %v", t.ring, t.last.Elapsed(), next.Elapsed(), passed)
	}
}

// checkVoters checks that between changes a ring decides on no voters but the topology's.
func (t *truth) checkVoters(m *Member) {
	spec := t.world.Cluster.Ring(t.ring)
	if t.revoted && spec != nil && len(spec.Former) == 0 {
		if voters := m.core.View().Voters; !slices.Equal(sorted(voters), sorted(spec.Acceptors)) {
			t.world.Failf("voters: ring %d decided on %v, and its acceptors are %v", t.ring, voters, spec.Acceptors)
		}
	}
	t.revoted = false
}

// countThrough returns how many batches lie at or below a slot.
func (t *truth) countThrough(slot merge.Slot) int {
	return sort.Search(len(t.batches), func(n int) bool { return t.batches[n].Slot > slot })
}

// fork starts over with the log of a new history.
func (t *truth) fork(decided paxos.Header) {
	if !t.mayFork {
		t.world.Failf("ring %d started a new history, though a majority never forgot", t.ring)
	}
	t.world.Count("new history")
	t.world.forked = true
	t.history, t.headers, t.last, t.batches, t.frontier = decided.History, nil, paxos.Header{}, nil, 0
	t.extend(decided, false)
}

// expectSynced returns a check that m has got as far as any member has now.
func (t *truth) expectSynced(m *Member) func() {
	history, instance, frontier := t.history, t.last.Instance, t.frontier
	return func() {
		p := m.Progress()
		if p.Decided.History < history || p.Decided.History == history && (p.Decided.Instance < instance || p.Frontier < frontier) {
			t.world.Failf("stale read: node %d synced to instance %d, slot %d of ring %d, which had reached instance %d, slot %d",
				m.node.ID, p.Decided.Instance, p.Frontier, t.ring, instance, frontier)
		}
	}
}
