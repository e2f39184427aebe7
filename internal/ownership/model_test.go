package ownership

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

// A model is a service with nothing but its Tables and its sessions. Each partition lags behind
// the shared ring as it likes, and each attempt at a request is routed by any Table that has been.
type model struct {
	*testing.T
	*rand.Rand
	seed       int
	tables     []*Table // after each message of the shared ring
	applied    map[uint32]int
	frozenAt   int
	lastRing   uint32
	requests   []*request
	attempts   []*attempt
	reached    map[string]int
	everUsedID [modelIDs]bool
}

const modelIDs = 4

type request struct {
	keys   []string // none if it is for all partitions
	opened uint64
	ranIn  []uint32 // the rings of the partitions that its run named
	ranAt  int      // how much of the shared ring they must have applied to know of it
}

type attempt struct {
	*request
	table      *Table
	partitions []int
	ask        []int
}

func (r *request) route(t *Table) (partitions []int) {
	if r.keys == nil {
		return t.Map.Owners()
	}
	for _, key := range r.keys {
		partitions = append(partitions, t.Map.Of(key))
	}
	return slices.Compact(slices.Sorted(slices.Values(partitions)))
}

func (m *model) head() int      { return len(m.tables) - 1 }
func (m *model) newest() *Table { return m.tables[m.head()] }

func (m *model) someTable() *Table {
	return m.tables[m.head()-m.IntN(1+m.IntN(min(len(m.tables), 30)))]
}

// aim keeps the owners, may remove the others, and may add partitions under any free ids.
func (m *model) aim(t *Table) Step {
	s, staying := Step{Kind: Aim, Generation: t.Generation + 1, Rings: make([]uint32, modelIDs)}, someIDs(m.Rand, modelIDs)
	for id := range s.Rings {
		if member := t.Member(id); t.Map.Owns(id) || member != nil && m.IntN(3) == 0 {
			s.Rings[id] = member.Ring
		} else if slices.Contains(staying, id) {
			m.lastRing++
			s.Rings[id], m.applied[m.lastRing] = m.lastRing, len(m.tables)
			if m.everUsedID[id] {
				m.reached["an id used again"]++
			}
		}
		m.everUsedID[id] = m.everUsedID[id] || s.Rings[id] != 0
	}
	if s.Goal = randomRanges(m.Rand, staying[:1+m.IntN(len(staying))]); t.Map.Hashed() {
		s.Goal = t.Map.Balanced(staying)
	}
	return s
}

// step does what a mover would.
func (m *model) step() {
	t, s := m.newest(), Step{Kind: Switch}
	switch {
	case t.Settled() || m.IntN(40) == 0:
		s = m.aim(t)
	case t.Move == nil:
		due := t.Map.Transfers(t.Goal)
		s = Step{Kind: Begin, Transfer: due[m.IntN(len(due))]}
	case !t.Move.Frozen:
		s.Kind, m.frozenAt = Freeze, len(m.tables)
	case m.IntN(8) == 0:
		s.Kind = []Kind{Thaw, Abort}[m.IntN(2)]
	default:
		source := t.Member(t.Move.Source).Ring
		m.applied[source] = max(m.applied[source], m.frozenAt)
	}
	s.Serial = t.Serial
	before := t.Append(nil)
	next := t.Apply(&s)
	if next == t || !bytes.Equal(t.Append(nil), before) {
		m.Fatalf("seed %d: %+v does nothing, or writes to the table before it", m.seed, s)
	}
	m.tables = append(m.tables, next)
}

func (m *model) catchUp() {
	members := m.newest().Members
	ring := members[m.IntN(len(members))].Ring
	m.applied[ring] += m.IntN(m.head() - m.applied[ring] + 1)
}

func (m *model) try() {
	if len(m.requests) == 0 || m.IntN(6) == 0 {
		r := &request{opened: m.someTable().Epoch}
		for range m.IntN(3) {
			r.keys = append(r.keys, probes[m.IntN(len(probes))])
		}
		m.requests = append(m.requests, r)
	}
	a := &attempt{request: m.requests[m.IntN(len(m.requests))], table: m.someTable()}
	a.partitions = a.route(a.table)
	var known bool
	if a.ask, known = a.table.Earlier(a.opened, a.partitions); known {
		m.attempts = append(m.attempts, a)
		return
	}
	if a.opened >= a.table.Epoch {
		m.Fatalf("seed %d: a session of epoch %d is too old for %+v", m.seed, a.opened, a.table)
	}
	m.reached["a session too old"]++
}

// advance takes an attempt one step further, and reports whether it is over.
func (m *model) advance(a *attempt) (over bool) {
	if len(a.ask) == 0 {
		m.order(a)
		return true
	}
	asked := a.table.Member(a.ask[0])
	if now := m.newest().Member(asked.ID); now == nil || now.Ring != asked.Ring {
		return true
	}
	switch at := m.applied[asked.Ring]; {
	case m.tables[at].Epoch < a.table.Epoch:
	case slices.Contains(a.ranIn, asked.Ring) && at >= a.ranAt:
		m.reached["an earlier attempt found"]++
		return true
	default:
		a.ask = a.ask[1:]
	}
	return false
}

// order runs an attempt at the head of the shared ring, or wherever its one partition has got to.
func (m *model) order(a *attempt) {
	at := m.head()
	if len(a.partitions) > 1 {
		m.tables, at = append(m.tables, m.newest()), at+1
	} else if member := m.newest().Member(a.partitions[0]); member != nil {
		at = m.applied[member.Ring]
	}
	t := m.tables[at]
	if verdict := t.Admit(a.table.Epoch, a.partitions); verdict != Admitted {
		if verdict == Stale && m.newest().Admit(a.table.Epoch, a.partitions) != Stale || verdict != Frozen && a.table == t {
			m.Fatalf("seed %d: %+v gives %+v the verdict %d", m.seed, t, a, verdict)
		}
		m.reached[[]string{Stale: "stale", Early: "early", Frozen: "frozen"}[verdict]]++
		return
	}
	if want := a.route(m.newest()); !slices.Equal(a.partitions, want) {
		m.Fatalf("seed %d: a request for %q runs in %v, and belongs in %v", m.seed, a.keys, a.partitions, want)
	}
	var rings []uint32
	for _, p := range a.partitions {
		rings = append(rings, t.Member(p).Ring)
	}
	switch {
	case a.ranIn == nil:
		a.ranIn, a.ranAt = rings, at
	case slices.Equal(a.ranIn, rings):
		m.reached["a repeat stopped by its session"]++
	default:
		m.Fatalf("seed %d: a request for %q ran in the rings %v, and again in %v", m.seed, a.keys, a.ranIn, rings)
	}
}

func runModel(t *testing.T, seed int, reached map[string]int) *model {
	m := &model{T: t, Rand: seeded(seed), seed: seed, lastRing: 2, applied: map[uint32]int{}, reached: reached}
	first := []Map{ByHash(2), ranges(Span{"", 0}, Span{"d", 1})}[seed%2]
	m.tables = []*Table{First(first, []uint32{1, 2})}
	for range 600 {
		switch n := m.IntN(10); {
		case n < 1:
			m.step()
		case n < 3:
			m.catchUp()
		case n < 5 || len(m.attempts) == 0:
			m.try()
		default:
			if i := m.IntN(len(m.attempts)); m.advance(m.attempts[i]) {
				m.attempts = slices.Delete(m.attempts, i, i+1)
			}
		}
	}
	return m
}

func TestARequestRunsOnceAndAtItsOwnersHoweverItsAttemptsAreRouted(t *testing.T) {
	reached := map[string]int{}
	for seed := range 2000 {
		runModel(t, seed, reached)
	}
	for _, what := range []string{
		"an id used again", "a session too old", "an earlier attempt found", "a repeat stopped by its session", "stale", "early", "frozen",
	} {
		if reached[what] < 100 {
			t.Errorf("the model reached %q only %d times", what, reached[what])
		}
	}
}
