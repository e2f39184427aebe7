package ring

import (
	"slices"
	"testing"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A sliceLog is an acceptor's storage. Its first entry is the base, which cannot be read.
type sliceLog []paxos.Entry

// tensLog has entries 0 to 6, at ten times those slots. Entry 4 has no messages.
func tensLog() sliceLog {
	l := sliceLog{{}}
	for i := range paxos.Instance(6) {
		h := l[i].Header
		if h.Instance, h.Slot = i+1, h.Slot+10; h.Instance != 4 {
			h.DataSlot, h.Seq = h.Slot, h.Seq+1
		}
		l = append(l, paxos.Entry{Header: h})
	}
	return l
}

func (l sliceLog) Search(to paxos.Instance, pred func(paxos.Header) bool) (paxos.Header, error) {
	before := l[0].Header
	for _, e := range l[1:] {
		if e.Instance <= to && !pred(e.Header) {
			before = e.Header
		}
	}
	return before, nil
}

// Read counts each entry as one byte.
func (l sliceLog) Read(from, to paxos.Instance, maxBytes int) ([]paxos.Entry, error) {
	entries := l[from-l[0].Instance : to+1-l[0].Instance]
	return slices.Clone(entries[:min(len(entries), maxBytes)]), nil
}

func TestAPageFromDiskHasEveryDecidedBatchThatItClaims(t *testing.T) {
	l := tensLog()
	for name, c := range map[string]struct {
		log              sliceLog
		base, stored     paxos.Instance
		q                Query
		batches          []merge.Slot
		through, trimmed merge.Slot
	}{
		"all that is decided":                    {l, 0, 5, Query{After: 20, MaxBytes: 9}, []merge.Slot{30, 50}, 50, 0},
		"a full page":                            {l, 0, 5, Query{After: 20, MaxBytes: 2}, []merge.Slot{30}, 40, 0},
		"from the base":                          {l[2:], 2, 3, Query{After: 20, MaxBytes: 9}, []merge.Slot{30}, 30, 0},
		"a trim since the progress":              {l[2:], 0, 5, Query{After: 10, MaxBytes: 9}, nil, 10, 20},
		"before a base that is yet to be stored": {l, 2, 0, Query{After: 10, MaxBytes: 9}, nil, 10, 20},
		"a disk that has another history's log":  {l[3:], 0, 0, Query{After: 10, MaxBytes: 9}, nil, 10, 0},
	} {
		page, err := c.q.Page(c.log, paxos.Progress{Base: l[c.base].Header, Stored: c.stored, Frontier: 55})
		var batches []merge.Slot
		for _, e := range page.Entries {
			batches = append(batches, e.Slot)
		}
		if err != nil || !slices.Equal(batches, c.batches) || page.Through != c.through || page.Trimmed != c.trimmed {
			t.Errorf("%s: the batches %v, through %d, trimmed through %d, error %v", name, batches, page.Through, page.Trimmed, err)
		}
	}
}
