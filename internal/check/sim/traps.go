package sim

import (
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A promise, a vote or a change is in flight for a millisecond or so, and a fault at a
// random time rarely lands there. A trap waits for such a moment.

// A moment is when a message of some kind is sent.
type moment struct {
	name string
	is   func(paxos.Message) bool
}

func is[M paxos.Message](m paxos.Message) bool {
	_, ok := m.(M)
	return ok
}

var moments = []moment{
	{"aimed at a promise", func(m paxos.Message) bool {
		return is[*paxos.Grant](m) || is[*paxos.Phase1A](m) || is[*paxos.Phase1B](m)
	}},
	{"aimed at a vote", func(m paxos.Message) bool { return is[*paxos.Phase2B](m) || is[*paxos.Decision](m) }},
	{"aimed at a coordinator's own entry", func(m paxos.Message) bool {
		a, ok := m.(*paxos.Phase2A)
		return ok && a.Entry.Batch.Proposer == 0
	}},
	{"aimed at a change of voters", func(m paxos.Message) bool {
		a, ok := m.(*paxos.Phase2A)
		return ok && a.Entry.Batch.Proposer == 0 && len(a.Entry.Body) > 0 && a.Entry.Instance > 1
	}},
	{"aimed at a rebuild", is[*paxos.Recalled]},
	{"aimed at a read", func(m paxos.Message) bool { return is[*paxos.Confirm](m) || is[*paxos.Query](m) }},
}

// setTraps schedules this run's traps, if it has any.
func (w *World) setTraps() {
	for range Pick(w.Rand, 0, 0, 3, 8) {
		w.After(w.Between(0, faultyPhase/2), func() { w.traps = append(w.traps, Pick(w.Rand, moments...)) })
	}
}

// springTraps may strike one end of a message that is being sent: at once, or by the time
// that it has arrived and been synced.
func (w *World) springTraps(from, to topology.NodeID, m paxos.Message) {
	i := slices.IndexFunc(w.traps, func(t moment) bool { return t.is(m) })
	if i < 0 || w.Chance(0.5) {
		return
	}
	w.Count(w.traps[i].name)
	w.traps = slices.Delete(w.traps, i, i+1)
	n := w.Node(Pick(w.Rand, from, to))
	w.After(Pick[time.Duration](w.Rand, 0, w.Between(0, w.net.delay+n.syncTime)), func() {
		if !w.Healed {
			w.strike(Pick(w.Rand, blows()...), n)
		}
	})
}
