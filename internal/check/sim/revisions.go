package sim

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/services"
)

// A ledger is the revisions that a service's replicas have applied and shown. Every call of
// a state machine is checked against it for G10, until a ring starts a new history.
type ledger struct {
	load     *serviceLoad
	stamped  bool     // the cluster began at feature level 2
	commands []placed // of all partitions, by rising revision
	holdings holdings
	table    *ownership.Table // of the command that a machine is applying
}

// placed is where the truth has the command of a revision.
type placed struct {
	revision uint64
	at       merge.Position
}

// An account is what one partition has been through.
type account struct {
	opened   bool    // the holdings have what it held below feature level 2
	states   []state // by rising revision
	complete uint64  // the highest revision that a replica has been complete through
}

// A state is a partition at a command, as the first replica to apply that had it.
type state struct {
	services.Stamp
	table *ownership.Table // by the truth
}

func newLedger(l *serviceLoad) *ledger {
	return &ledger{load: l, stamped: l.world.Cluster.Level >= topology.Level2, holdings: holdings{versions: map[string][]version{}}}
}

// stamps is what one state machine has been told.
type stamps struct {
	current  services.Stamp
	applied  uint64 // the revision of its last command
	complete uint64 // the highest revision that it has applied, or been queried at
}

// queried notes that a machine has been shown as complete.
func (g *ledger) queried(m machine) {
	w, revision := g.load.world, m.stamps.current.Revision
	if applied := m.stamps.applied; !w.forked && revision < applied {
		w.Failf("revisions: node %d is queried at %d, and has applied %d", m.runner.node.ID, revision, applied)
	}
	a := &m.runner.partition.account
	m.stamps.complete, a.complete = max(m.stamps.complete, revision), max(a.complete, revision)
}

// apply has a machine run a command, and checks its stamp.
func (g *ledger) apply(m machine, command []byte, run func() ([]byte, error)) ([]byte, error) {
	w, stamp, index := g.load.world, m.stamps.current, m.runner.partition.index
	if w.forked {
		return run()
	}
	a := &m.runner.partition.account
	if revision := max(stamp.Revision, merge.FirstRevision); revision <= m.stamps.complete {
		w.Failf("revisions: node %d applies %d in partition %d, which it has shown as complete through %d", m.runner.node.ID, revision, index, m.stamps.complete)
	}
	if stamp.Revision == 0 {
		if g.stamped {
			w.Failf("revisions: node %d applies a command that has none", m.runner.node.ID)
		}
		return run()
	}
	m.stamps.applied, m.stamps.complete = stamp.Revision, stamp.Revision
	if known, found := a.stateAt(stamp.Revision); found {
		if known.Stamp != stamp {
			w.Failf("revisions: partition %d has the stamps %+v and %+v", index, known.Stamp, stamp)
		}
		g.checkTable(m, known.table)
		return run()
	}
	if stamp.Revision <= a.complete {
		w.Failf("revisions: %d lands in partition %d, which has been complete through %d", stamp.Revision, index, a.complete)
	}
	table := g.place(m.runner, stamp.Revision, command)
	g.checkTable(m, table)
	g.open(m)
	if last, _ := a.stateAt(stamp.Revision); stamp.Elapsed < last.Elapsed {
		w.Failf("revisions: time in partition %d goes back from %+v to %+v", index, last.Stamp, stamp)
	}
	result, err := run()
	a.states, a.complete = append(a.states, state{stamp, table}), stamp.Revision
	g.record(m, stamp.Revision, func(key string) bool { return table.Map.Of(key) == index })
	return result, err
}

// checkTable requires that a machine runs a command by the table of its place in the order.
func (g *ledger) checkTable(m machine, want *ownership.Table) {
	r := m.runner
	g.table = want
	if got := r.core.Owners(); got.Serial != want.Serial {
		r.world.Failf("moves: node %d applies %d in %s by table %d, where table %d is in force", r.node.ID, m.stamps.applied, r.partition.name(), got.Serial, want.Serial)
	}
	if frozen := want.Move != nil && want.Move.Frozen && want.Move.Source == r.partition.index; frozen || !want.Map.Owns(r.partition.index) {
		r.world.Failf("moves: %s applies %d, when it is frozen or owns nothing", r.partition.name(), m.stamps.applied)
	}
}

// stateAt returns the last state at or below a revision, and whether it is of just that one.
func (a *account) stateAt(revision uint64) (_ state, exact bool) {
	i, exact := slices.BinarySearchFunc(a.states, revision, func(s state, r uint64) int { return cmp.Compare(s.Revision, r) })
	switch {
	case exact:
		return a.states[i], true
	case i > 0:
		return a.states[i-1], false
	}
	return state{}, false
}

// place requires that a revision names this command in a decided batch, and so names no other
// in any partition, and that it compares with other revisions as that batch does in the merge.
// It returns the table that is in force there.
func (g *ledger) place(r *runner, revision uint64, command []byte) *ownership.Table {
	l, w := g.load, g.load.world
	revisions := merge.RevisionsOf(w.Cluster.Merge, r.service())
	this := placed{revision, revisions.Position(revision)}
	ordered, messages := g.commandsAt(this.at)
	n := revision - revisions.First(this.at)
	if n >= uint64(len(ordered)) || !bytes.Equal(ordered[n], command) {
		w.Failf("revisions: %s gives %d to a command that is not number %d of the batch at %v: %q, not one of %q", r.partition.name(), revision, n, this.at, command, ordered)
	}
	table := l.owners.at(this.at, messages[n])
	i, shared := slices.BinarySearchFunc(g.commands, revision, func(p placed, r uint64) int { return cmp.Compare(p.revision, r) })
	if shared {
		if g.commands[i] != this {
			w.Failf("revisions: the batches at %v and %v both have %d", g.commands[i].at, this.at, revision)
		}
		w.Count("revision shared by partitions")
		return table
	}
	g.commands = slices.Insert(g.commands, i, this)
	neighbours := g.commands[max(i-1, 0):min(i+2, len(g.commands))]
	if !slices.IsSortedFunc(neighbours, func(a, b placed) int { return l.order.Compare(a.at, b.at) }) {
		w.Failf("revisions: %v are not in the merged order", neighbours)
	}
	return table
}

// commandsAt returns those of a batch, and the index of each one's message.
func (g *ledger) commandsAt(at merge.Position) (commands [][]byte, messages []int) {
	t := g.load.world.truth[at.Ring]
	if n := t.countThrough(at.Slot); n > 0 && t.batches[n-1].Slot == at.Slot {
		index := -1
		for _, message := range t.batches[n-1].Messages() {
			index++
			if e := new(replica.Envelope); e.Decode(message) == nil {
				commands = append(commands, e.Commands...)
				messages = append(messages, slices.Repeat([]int{index}, len(e.Commands))...)
			}
		}
	}
	return commands, messages
}

// entries returns all that a store's partition holds now, which takes no history.
func (g *ledger) entries(m machine) []storecmd.Entry {
	if g.load.service().Name != topology.StoreService {
		return nil
	}
	encoded, err := m.StateMachine.Query((&storecmd.Command{Kind: storecmd.Scan, Format2: true}).Encode())
	g.load.world.must(err)
	r, err := storecmd.DecodeResult(encoded)
	g.load.world.must(err)
	return r.Entries
}
