package sim

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/services"
)

// A ledger is the revisions that a service's replicas have applied and shown. Every call of
// a state machine is checked against it for G10, until a ring starts a new history.
type ledger struct {
	load       *serviceLoad
	stamped    bool      // the cluster began at feature level 2
	commands   []placed  // of all partitions, by rising revision
	partitions []account // by index
}

// placed is where the truth has the command of a revision.
type placed struct {
	revision uint64
	at       merge.Position
}

// An account is what one partition has been through.
type account struct {
	states   []state // by rising revision
	complete uint64  // the highest revision that a replica has been complete through
}

// A state is a partition just after a command, as the first replica to apply that had it.
type state struct {
	services.Stamp
	entries []storecmd.Entry // of a store
}

func newLedger(l *serviceLoad) *ledger {
	return &ledger{load: l, stamped: l.world.Cluster.Level >= topology.Level2, partitions: make([]account, len(l.service().Partitions))}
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
	a := &g.partitions[m.runner.partition.index]
	m.stamps.complete, a.complete = max(m.stamps.complete, revision), max(a.complete, revision)
}

// apply has a machine run a command, and checks its stamp.
func (g *ledger) apply(m machine, command []byte, run func() ([]byte, error)) ([]byte, error) {
	w, stamp, index := g.load.world, m.stamps.current, m.runner.partition.index
	if w.forked {
		return run()
	}
	a := &g.partitions[index]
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
		return run()
	}
	if stamp.Revision <= a.complete {
		w.Failf("revisions: %d lands in partition %d, which has been complete through %d", stamp.Revision, index, a.complete)
	}
	g.place(index, stamp.Revision, command)
	if len(a.states) == 0 {
		a.states = append(a.states, state{services.Stamp{Revision: merge.FirstRevision}, g.entries(m)})
	}
	if last := a.states[len(a.states)-1]; stamp.Elapsed < last.Elapsed {
		w.Failf("revisions: time in partition %d goes back from %+v to %+v", index, last.Stamp, stamp)
	}
	result, err := run()
	a.states, a.complete = append(a.states, state{stamp, g.entries(m)}), stamp.Revision
	return result, err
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
func (g *ledger) place(partition int, revision uint64, command []byte) {
	l, w := g.load, g.load.world
	revisions := merge.RevisionsOf(w.Cluster.Merge, l.service())
	this := placed{revision, revisions.Position(revision)}
	ordered := g.commandsAt(this.at)
	if i := revision - revisions.First(this.at); i >= uint64(len(ordered)) || !bytes.Equal(ordered[i], command) {
		w.Failf("revisions: partition %d gives %d to a command that is not number %d of the batch at %v", partition, revision, i, this.at)
	}
	i, shared := slices.BinarySearchFunc(g.commands, revision, func(p placed, r uint64) int { return cmp.Compare(p.revision, r) })
	if shared {
		if g.commands[i] != this {
			w.Failf("revisions: the batches at %v and %v both have %d", g.commands[i].at, this.at, revision)
		}
		w.Count("revision shared by partitions")
		return
	}
	g.commands = slices.Insert(g.commands, i, this)
	neighbours := g.commands[max(i-1, 0):min(i+2, len(g.commands))]
	if !slices.IsSortedFunc(neighbours, func(a, b placed) int { return l.order.Compare(a.at, b.at) }) {
		w.Failf("revisions: %v are not in the merged order", neighbours)
	}
}

func (g *ledger) commandsAt(at merge.Position) (commands [][]byte) {
	t := g.load.world.truth[at.Ring]
	if n := t.countThrough(at.Slot); n > 0 && t.batches[n-1].Slot == at.Slot {
		for _, message := range t.batches[n-1].Messages() {
			if e := new(replica.Envelope); e.Decode(message) == nil {
				commands = append(commands, e.Commands...)
			}
		}
	}
	return commands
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
