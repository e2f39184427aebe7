package watch

import (
	"slices"

	"github.com/mrpd/mrpd/internal/ownership"
)

// Route has the Core go by a table of owners. Its owner calls it before the first Add, and before
// it passes on a Read that has failed with fault.ErrMoved. Otherwise that ends the Read's watchers.
//
// It does no harm to call it late. A partition answers a Read only while it has the keys that the
// Read was routed by, so it never calls itself complete beyond the point at which some left or came.
// Their history goes with them, so their new owner has every change from a watcher's cursor on.
func (c *Core) Route(owners *ownership.Table) {
	was := c.owners
	c.owners = owners
	if was == nil || was.Epoch == owners.Epoch {
		return
	}
	hasOtherKeys := func(p *partition) bool {
		m := owners.Member(p.index)
		return m == nil || m.Changed != p.routedBy
	}
	for index, p := range c.partitions {
		if hasOtherKeys(p) {
			delete(c.partitions, index)
			p.window = nil
		}
	}
	for _, w := range c.watchers.Values() {
		if w.err == nil && slices.ContainsFunc(w.partitions, hasOtherKeys) {
			c.restart(w)
		}
	}
	c.reviewWaiting() // to let go of those that were replaced
}

// restart replaces a watcher with one that goes on from its cursor. What is being read for the
// old one is given to nobody.
func (c *Core) restart(w *watcher) {
	spec, report := Spec{Keys: w.keys, Previous: w.previous, From: w.next}, w.report
	switch {
	case w.fromNow:
		spec.From = Cursor{}
	case w.started:
		spec.From = w.need().from
	}
	c.Remove(w.set, w.id)
	c.add(w.set, w.id, spec, report)
}

// Partitions returns those that may hold one of the Keys, rising. There is at least one.
func (s Spec) Partitions(m ownership.Map) []int {
	if s.Keys.Single() {
		return []int{m.Of(s.Keys.From)}
	}
	return s.Keys.Owners(m)
}
