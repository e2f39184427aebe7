package ring

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/strict"
)

// A fixedSource is a member of ring 1 that has one page, and serves what follows a slot.
type fixedSource struct{ page Page }

func (fixedSource) ID() topology.RingID { return 1 }
func (fixedSource) Ask(merge.Wait)      {}
func (fixedSource) Reachable() error    { return nil }

func (fixedSource) Clears(strict.Batch) bool          { return true }
func (fixedSource) Holdup(strict.Batch) strict.Holdup { return strict.Holdup{} }

func (s fixedSource) Read(_ context.Context, after merge.Slot, _ int) (Page, error) {
	s.page.Entries = slices.DeleteFunc(slices.Clone(s.page.Entries), func(e paxos.Entry) bool { return e.Slot <= after })
	return s.page, nil
}

func TestAMergeStopsAtAGapAndWaitsForAMemberThatIsBehind(t *testing.T) {
	const history = 5
	page := func(h paxos.Ballot) Page {
		return Page{Entries: tensLog()[1:4], Through: 30, Fork: paxos.Fork{History: h}}
	}
	for name, c := range map[string]struct {
		page Page
		next merge.Slot
		gap  bool
	}{
		"the same history":   {page(history), 20, false},
		"an earlier history": {page(history - 1), 0, false},
		"a later history":    {page(history + 1), 0, true},
		"a trimmed log":      {Page{Through: 10, Trimmed: 20, Fork: paxos.Fork{History: history}}, 0, true},
	} {
		m := NewMerge(merge.Order{M: 1}, []fixedSource{{c.page}}, []Start{{Ring: 1, After: 10, History: history}}, 1<<20)
		at, _, _, err := m.Next(t.Context())
		if _, gap := errors.AsType[*GapError](err); at.Slot != c.next || gap != c.gap {
			t.Errorf("%s: the next batch is at slot %d, with the error %v", name, at.Slot, err)
		}
	}
}
