package sim

import (
	"context"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ring"
)

// A source is a ring.Source for a simulated node, as ring.Ring is for a real one. It
// outlasts a change of the node's role in the ring.
type source struct {
	node *Node
	id   topology.RingID
}

var errNoLog = fault.New(fault.ErrUnavailable, "no acceptor that holds its log can be reached")

// merge returns the production reader, over this node's rings.
func (n *Node) merge(starts []ring.Start) *ring.Merge {
	var sources []source
	for _, s := range starts {
		sources = append(sources, source{n, s.Ring})
	}
	return ring.NewMerge(merge.Order{M: n.cluster.Merge.M}, sources, starts, n.world.tuning.Page)
}

func (s source) ID() topology.RingID { return s.id }
func (s source) Ask(w merge.Wait)    { s.node.Ring(s.id).Ask(w) }
func (s source) Reachable() error    { return s.node.Ring(s.id).core.Reachable() }

// Read reads from memory, or else from this node's log or another acceptor's.
func (s source) Read(_ context.Context, after merge.Slot, maxBytes int) (page ring.Page, err error) {
	m, recent := s.node.Ring(s.id), false
	if page.Entries, page.Through, recent = m.core.Decided(after, maxBytes); recent {
		page.Fork = m.Progress().Fork
		return page, nil
	}
	q := ring.Query{After: after, MaxBytes: maxBytes}
	if m.disk == nil {
		return m.readRemote(q)
	}
	if page, err = q.Page(m.disk, m.Progress()); page.Trimmed != 0 && m.spec.Service != "" {
		if kept, err := m.readRemote(q); err == nil && len(kept.Entries) > 0 {
			return kept, nil
		}
	}
	return page, err
}

func (m *Member) readRemote(q ring.Query) (trimmed ring.Page, _ error) {
	w := m.node.world
	for _, n := range w.Nodes {
		other := n.Ring(m.spec.ID)
		if other == nil || other == m || other.disk == nil || !m.spec.IsAcceptor(n.ID) || !w.joined(m.node.ID, n.ID) {
			continue
		}
		switch page, err := q.Page(other.disk, other.Progress()); {
		case err != nil || page.Fork != m.Progress().Fork:
		case len(page.Entries) > 0:
			w.Count("page read from another node")
			return page, nil
		case page.Trimmed != 0 && (trimmed.Trimmed == 0 || page.Trimmed < trimmed.Trimmed):
			trimmed = page
		}
	}
	if trimmed.Trimmed == 0 {
		return trimmed, errNoLog
	}
	return trimmed, nil
}
