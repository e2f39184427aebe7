package sim

import (
	"bytes"
	"fmt"
	"slices"
	"sort"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica"
)

// longestFreeze is far more than a mover allows one, and than its node needs to recover.
const longestFreeze = 20 * time.Second

// owners is the truth about a service's tables: the steps that its shared ring has decided,
// folded without any replica. Each replica's table is checked against it.
type owners struct {
	load   *serviceLoad
	tables []reign          // by serial
	known  *ownership.Table // the newest that any replica has had
	onStep func(*ownership.Step)
}

// A reign is a table, and the message from which it is in force.
type reign struct {
	*ownership.Table
	at      merge.Position
	message int
}

func newOwners(l *serviceLoad) *owners {
	first := l.service().FirstOwners()
	return &owners{load: l, tables: []reign{{Table: first}}, known: first}
}

func (o *owners) newest() *ownership.Table { return o.tables[len(o.tables)-1].Table }

// at returns the table by which a message of the batch at a position is run.
func (o *owners) at(at merge.Position, message int) *ownership.Table {
	later := sort.Search(len(o.tables), func(i int) bool {
		r := o.tables[i]
		return o.load.order.Compare(r.at, at) > 0 || r.at == at && r.message > message
	})
	return o.tables[later-1].Table
}

var stepNames = [...]string{
	ownership.Aim: "keys aimed anew", ownership.Begin: "move begun", ownership.Freeze: "source frozen",
	ownership.Thaw: "source thawed", ownership.Switch: "keys switched", ownership.Abort: "move aborted",
}

// decided is told of each batch of each ring.
func (o *owners) decided(ring topology.RingID, batch *paxos.Entry) {
	w, s := o.load.world, o.load.service()
	// A step does nothing while its ring has yet to take up feature level 2.
	if ring != s.SharedRing || s.Generation == 0 || batch.Level < topology.Level2 {
		return
	}
	index := -1
	for _, message := range batch.Messages() {
		index++
		var e replica.Envelope
		if w.must(e.Decode(message)); e.Step == nil {
			continue
		}
		if before, after := o.newest(), o.newest().Apply(e.Step); after == before {
			w.Count("step late or repeated")
		} else {
			o.tables = append(o.tables, reign{after, merge.Position{Slot: batch.Slot, Ring: ring}, index})
			o.took(e.Step, before, after)
		}
	}
}

func (o *owners) took(step *ownership.Step, before, after *ownership.Table) {
	w := o.load.world
	w.Tracef("%s: serial %d, epoch %d, %+v, move %+v, members %+v", stepNames[step.Kind], after.Serial, after.Epoch, after.Map, after.Move, after.Members)
	w.Count(stepNames[step.Kind])
	switch {
	case step.Kind == ownership.Freeze:
		o.requireEndOf(after, w.Mended)
	case step.Kind == ownership.Aim && !before.Settled():
		w.Count("keys aimed anew on their way")
	case step.Kind == ownership.Switch:
		for name, happened := range map[string]bool{
			"hashed keys switched": after.Map.Hashed(), "keys switched under faults": !w.Healed, "home moved": after.Map.Home() != before.Map.Home(),
		} {
			if happened {
				w.Count(name)
			}
		}
	}
	if o.onStep != nil {
		o.onStep(step)
	}
}

// requireEndOf checks that no freeze outlives the faults.
func (o *owners) requireEndOf(frozen *ownership.Table, mended bool) {
	w := o.load.world
	w.After(longestFreeze, func() {
		if o.newest() != frozen {
			return
		}
		if mended {
			w.Failf("moves: %+v has been frozen for %v without a fault; %s", frozen.Move, longestFreeze, o.load.problems())
		}
		o.requireEndOf(frozen, w.Mended)
	})
}

// reached checks a table that a replica has come to.
func (o *owners) reached(r *runner, t *ownership.Table) {
	if t.Serial >= uint64(len(o.tables)) || !bytes.Equal(t.Append(nil), o.tables[t.Serial].Append(nil)) {
		r.world.Failf("moves: node %d has the table %+v in %s, which the shared ring has never had", r.node.ID, t, r.partition.name())
	}
	if t.Serial > o.known.Serial {
		o.known = t
	}
}

// seedOf returns the position of a partition's seed, for as long as its parent must keep that.
// A partition that is not in the table yet will be born later than any position so far.
func (o *owners) seedOf(p *partition) (at merge.Position, unborn, newborn bool) {
	has := func(r reign) bool { m := r.Member(p.index); return m != nil && m.Ring == uint32(p.ring) }
	first := slices.IndexFunc(o.tables, has)
	if first < 0 {
		return at, true, false
	}
	last := o.tables[len(o.tables)-1]
	return o.tables[first].at, false, has(last) && last.Member(p.index).Newborn
}

// pending says what keeps the table from being the one that the topology wants.
func (o *owners) pending() string {
	s, t := o.load.service(), o.newest()
	if t.Generation != s.Generation || !t.Settled() || t.Move != nil {
		return fmt.Sprintf("the keys have yet to settle for generation %d: %+v, move %+v", s.Generation, t, t.Move)
	}
	var members []int
	for _, m := range t.Members {
		members = append(members, m.ID)
	}
	if !slices.Equal(members, s.IDs()) || !slices.Equal(t.Map.Owners(), s.IDs()) || !t.Map.Equal(s.Aim(t).Goal) {
		o.load.world.Failf("moves: the table ends as %+v, and the partitions as %+v", t, s.Partitions)
	}
	return ""
}
