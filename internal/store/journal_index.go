package store

import (
	"iter"
	"math"
	"slices"
	"sort"

	"github.com/mrpd/mrpd/internal/paxos"
)

// A run is consecutive entries of one ring that lie in one file of a journal.
type run struct {
	first paxos.Instance
	count int
	file  uint64
	rows  []row // while the file is the newest
	index int64 // where the rows are in the file, once it is finished
}

// end returns the instance after the run's last.
func (r run) end() paxos.Instance { return r.first + paxos.Instance(r.count) }

// cut returns the part of r from one instance up to another. It may be empty.
func (r run) cut(from, to paxos.Instance) run {
	from, to = max(from, r.first), min(to, r.end())
	if from >= to {
		return run{}
	}
	skipped := int(from - r.first)
	r.first, r.count = from, int(to-from)
	if r.rows != nil {
		r.rows = slices.Clip(r.rows[skipped:][:r.count])
	} else {
		r.index += rowSize * int64(skipped)
	}
	return r
}

// A ringIndex is a ring's head and where its entries are. It is not changed once
// published, so readers need no lock. A commit changes a copy, which shares the slices
// and only ever appends to them.
type ringIndex struct {
	ringHead
	// The runs, by rising instance. The last is kept apart so that it can grow in a copy.
	earlier []run
	latest  run
	// removals rises whenever a record stops being in use. A reader of an older index may
	// then find that record erased.
	removals  uint64
	committed bool // the journal has a head for the ring
}

func (x *ringIndex) runs() iter.Seq[run] {
	return func(yield func(run) bool) {
		for _, r := range x.earlier {
			if !yield(r) {
				return
			}
		}
		if x.latest.count > 0 {
			yield(x.latest)
		}
	}
}

// find returns the run that holds i, which must be in the log.
func (x *ringIndex) find(i paxos.Instance) run {
	if i >= x.latest.first {
		return x.latest
	}
	return x.earlier[sort.Search(len(x.earlier), func(n int) bool { return x.earlier[n].end() > i })]
}

// between returns the runs, cut to the instances from one up to another.
func (x *ringIndex) between(from, to paxos.Instance) (runs []run) {
	for r := range x.runs() {
		if r = r.cut(from, to); r.count > 0 {
			runs = append(runs, r)
		}
	}
	return runs
}

func (x *ringIndex) setRuns(runs []run) {
	x.earlier, x.latest = nil, run{}
	if n := len(runs) - 1; n >= 0 {
		x.earlier, x.latest = runs[:n], runs[n]
	}
	x.removals++
}

// place makes r the whereabouts of its instances, and leaves all others as they are.
func (x *ringIndex) place(r run) {
	switch {
	case x.latest.count == 0:
		x.latest = r
	case r.first == x.latest.end() && r.file == x.latest.file && r.rows != nil:
		x.latest.rows, x.latest.count = append(x.latest.rows, r.rows...), x.latest.count+r.count
	case r.first >= x.latest.end():
		x.earlier, x.latest = append(x.earlier, x.latest), r
	default:
		x.setRuns(slices.Concat(x.between(0, r.first), []run{r}, x.between(r.end(), math.MaxUint64)))
	}
}

// dropOutside forgets the entries that the head does not count as part of the log.
func (x *ringIndex) dropOutside() {
	oldest := x.latest
	if len(x.earlier) > 0 {
		oldest = x.earlier[0]
	}
	if oldest.count > 0 && (oldest.first <= x.base.Instance || x.latest.end() > x.last+1) {
		x.setRuns(x.between(x.base.Instance+1, x.last+1))
	}
}

// sumFiles returns what the head's fileSum should be.
func (x *ringIndex) sumFiles() (sum uint64) {
	for r := range x.runs() {
		sum += r.file * uint64(r.count)
	}
	return sum
}

func (x *ringIndex) isEmpty() bool { return x.last == 0 && x.snapshotFile == 0 }
