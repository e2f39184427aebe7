package ring

import (
	"sort"
	"testing"

	"github.com/mrpd/mrpd/internal/paxos"
)

// A countingLog holds the entries from 1 on, and counts its searches.
type countingLog struct {
	Log
	searches int
}

func (l *countingLog) Search(to paxos.Instance, pred func(paxos.Header) bool) (paxos.Header, error) {
	l.searches++
	n := sort.Search(int(to), func(i int) bool { return pred(paxos.Header{Instance: paxos.Instance(i + 1)}) })
	return paxos.Header{Instance: paxos.Instance(n)}, nil
}

func TestALogIsSearchedAgainOnlyIfTheAnswerMayDiffer(t *testing.T) {
	var f lastSearch
	log := new(countingLog)
	for i, c := range []struct {
		keepAfter paxos.Instance
		history   paxos.Ballot
		searches  int
	}{{0, 0, 1}, {0, 0, 1}, {40, 0, 2}, {40, 0, 2}, {41, 0, 3}, {20, 0, 4}, {20, 7, 5}} {
		progress := paxos.Progress{Stored: 100, Fork: paxos.Fork{History: c.history}}
		base, err := f.search(log, progress, func(h paxos.Header) bool { return h.Instance > c.keepAfter })
		if err != nil || base.Instance != c.keepAfter || log.searches != c.searches {
			t.Fatalf("sweep %d found entry %d after %d searches, error %v", i, base.Instance, log.searches, err)
		}
	}
}
