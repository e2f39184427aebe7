package sim

import (
	"bytes"
	"slices"
	"sort"

	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/merge"
)

// holdings are every state that each key of a store has had, whichever partition held it. They
// come from scans of the present alone, so they owe nothing to the store's history or its copies.
type holdings struct {
	keys     []string // rising
	versions map[string][]version
}

// A version is a key as a revision left it. Its entry is nil if that deleted the key.
type version struct {
	revision uint64
	entry    *storecmd.Entry
}

func (h *holdings) add(key string, v version) {
	if i, found := slices.BinarySearch(h.keys, key); !found {
		h.keys = slices.Insert(h.keys, i, key)
	}
	h.versions[key] = append(h.versions[key], v)
}

func (h *holdings) last(key string) version {
	if versions := h.versions[key]; len(versions) > 0 {
		return versions[len(versions)-1]
	}
	return version{}
}

// at returns the entries that some keys had at a revision, rising.
func (h *holdings) at(revision uint64, has func(key string) bool) (entries []storecmd.Entry) {
	for _, key := range h.keys {
		versions := h.versions[key]
		n := sort.Search(len(versions), func(i int) bool { return versions[i].revision > revision })
		if n > 0 && versions[n-1].entry != nil && has(key) {
			entries = append(entries, *versions[n-1].entry)
		}
	}
	return entries
}

func sameEntry(a, b *storecmd.Entry) bool {
	if a == nil || b == nil {
		return a == b
	}
	return a.Key == b.Key && a.Version == b.Version && a.Meta == b.Meta && bytes.Equal(a.Value, b.Value)
}

func sameEntries(a, b []storecmd.Entry) bool {
	return slices.EqualFunc(a, b, func(a, b storecmd.Entry) bool { return sameEntry(&a, &b) })
}

// open notes what a partition holds from below feature level 2, before anything changes that.
func (g *ledger) open(m machine) {
	if a := &m.runner.partition.account; !a.opened {
		a.opened = true
		for _, e := range g.entries(m) {
			g.holdings.add(e.Key, version{merge.FirstRevision, &e})
		}
	}
}

// record notes the writes of a command that a machine is the first to have applied. It requires
// that the partition holds only the keys that it owns, and that none has changed but by a write.
func (g *ledger) record(m machine, revision uint64, owns func(key string) bool) {
	w, h, entries := g.load.world, &g.holdings, g.entries(m)
	for i := range entries {
		switch e, last := &entries[i], h.last(entries[i].Key); {
		case !owns(e.Key):
			w.Failf("moves: %s holds %+v at %d, and does not own it", m.runner.partition.name(), e, revision)
		case sameEntry(e, last.entry):
		case e.Revision != revision || last.revision >= revision:
			w.Failf("moves: %s holds %+v at %d, which was %+v at %d", m.runner.partition.name(), e, revision, last.entry, last.revision)
		default:
			h.add(e.Key, version{revision, e})
		}
	}
	for _, key := range h.keys {
		if len(entries) > 0 && entries[0].Key == key {
			entries = entries[1:]
		} else if h.last(key).entry != nil && owns(key) {
			h.add(key, version{revision: revision})
		}
	}
}

// checkHeld requires that a machine which has just taken or given keys holds exactly its own.
func (g *ledger) checkHeld(m machine) {
	w, revision := g.load.world, m.stamps.current.Revision
	want := g.holdings.at(revision, func(key string) bool { return m.place.Of(key) == m.place.Index })
	if got := g.entries(m); !w.forked && !sameEntries(got, want) {
		w.Failf("moves: after a switch at %d, node %d has %+v in %s, which owns %+v", revision, m.runner.node.ID, got, m.runner.partition.name(), want)
	}
	if len(want) > 0 {
		w.Count("keys found with their owner after a switch")
	}
}
