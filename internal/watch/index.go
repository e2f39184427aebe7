package watch

import (
	"slices"

	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// An index finds the watchers of a key without looking at the others. It files each under
// its stem, a prefix that all its keys share. So a key costs one lookup for each length of
// stem that is in use, however many watchers there are.
type index struct {
	byStem  map[string][]*watcher
	lengths []int       // of the stems, rising, with no repeats
	stems   map[int]int // how many have each length
}

func newIndex() index { return index{byStem: map[string][]*watcher{}, stems: map[int]int{}} }

// stemOf returns a prefix of all the keys: for one key the key, and for a prefix the prefix.
func stemOf(k storecmd.Span) string {
	n := 0
	for n < len(k.From) && n < len(k.End) && k.From[n] == k.End[n] {
		n++
	}
	if endsAtNextByte := n < len(k.From) && len(k.End) == n+1 && k.End[n] == k.From[n]+1; endsAtNextByte {
		n++
	}
	return k.From[:n]
}

func (x *index) add(w *watcher) {
	stem := stemOf(w.keys)
	w.place = len(x.byStem[stem])
	x.byStem[stem] = append(x.byStem[stem], w)
	if w.place > 0 {
		return
	}
	x.stems[len(stem)]++
	if i, found := slices.BinarySearch(x.lengths, len(stem)); !found {
		x.lengths = slices.Insert(x.lengths, i, len(stem))
	}
}

func (x *index) remove(w *watcher) {
	stem := stemOf(w.keys)
	list := x.byStem[stem]
	last := len(list) - 1
	list[w.place], list[last].place = list[last], w.place
	list[last] = nil
	if last > 0 {
		x.byStem[stem] = list[:last]
		return
	}
	delete(x.byStem, stem)
	x.stems[len(stem)]--
	if x.stems[len(stem)] == 0 {
		x.lengths = slices.DeleteFunc(x.lengths, func(n int) bool { return n == len(stem) })
	}
}

// each calls f with every watcher of key.
func (x *index) each(key string, f func(*watcher)) {
	for _, n := range x.lengths {
		if n > len(key) {
			return
		}
		for _, w := range x.byStem[key[:n]] {
			if w.keys.Has(key) {
				f(w)
			}
		}
	}
}
