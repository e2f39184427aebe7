package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/replica"
)

// A host does for a simulated node what replica.Host does for a real one.
type host struct {
	load     *serviceLoad
	node     *Node
	origin   uint64
	runners  [maxIDs]*runner  // by partition; nil where it has no replica
	table    *ownership.Table // the newest that it knows
	mover    *moverCluster    // nil unless the run has movers
	trimmers map[topology.RingID]*recovery.Trimmer
}

func newHost(l *serviceLoad, n *Node) *host {
	h := &host{load: l, node: n, origin: l.world.Rand.Uint64() | 1, table: l.owners.tables[0].Table, trimmers: map[topology.RingID]*recovery.Trimmer{}}
	if l.moves != nil {
		h.mover = startMover(h)
	}
	return h
}

func (h *host) hasReplica() bool { return h.runners != [maxIDs]*runner{} }

// service returns the service as this node knows it.
func (h *host) service() *topology.Service { return &h.node.cluster.Services[0] }

// update starts and stops replicas to match the node's revision.
func (h *host) update() {
	s := h.service()
	belongs := func(p *partition) bool {
		return s.IDOf(p.ring) == p.index && slices.Contains(s.Partitions[p.index].Replicas, h.node.ID)
	}
	for id, r := range h.runners {
		if r != nil && !belongs(r.partition) {
			h.load.world.Count("replica removed")
			h.stop(id)
			r.partition.removeFolder(h.node)
		}
	}
	for _, id := range s.IDs() {
		if p := h.load.byRing[s.Partitions[id].Ring]; belongs(p) {
			h.start(id)
		} else {
			p.removeFolder(h.node)
		}
	}
	h.mover.nudge()
}

// report tells how far the node's replicas have got, and has those that a change needs
// take a checkpoint.
func (h *host) report(report *registry.Report) {
	report.Replicas = map[topology.RingID]registry.ReplicaReport{}
	for id, r := range report.Rings {
		r.Covered = h.trimmers[id].Covered(h.node.cluster)
		report.Rings[id] = r
	}
	for p, r := range h.runners {
		if r == nil {
			continue
		}
		s, part := r.core.Status(), h.service().Partitions[p]
		for _, id := range h.service().RingsOf(p) {
			s.TrimPoints = append(s.TrimPoints, replica.RingSlot{Ring: id, Slot: h.node.Ring(id).Progress().Base.DataSlot})
		}
		of := registry.ReplicaReport{Serving: s.State == replica.Serving && s.Problem == "", Durable: s.Durable(), Problem: s.Problem}
		if of.Serving {
			of.Generation, of.Settled, of.Saved, of.OldQuota = s.Owners.Generation, s.Owners.Settled(), s.SavedSinceSwitch, r.hasOldQuota()
		}
		report.Replicas[part.Ring] = of
		forReplicas := len(part.Joining)+len(part.Leaving) > 0 && !slices.Contains(part.Leaving, h.node.ID) && !s.Durable()
		forRetiring := of.Settled && !of.Saved && slices.ContainsFunc(h.service().Partitions, func(p topology.Partition) bool { return p.Retiring })
		if forReplicas || forRetiring {
			r.step((*replica.Core).CheckpointNow)
		}
	}
}

func (h *host) start(partition int) {
	if h.runners[partition] == nil {
		h.runners[partition] = startRunner(h, h.load.byRing[h.service().Partitions[partition].Ring])
	}
}

func (h *host) stop(partition int) {
	if r := h.runners[partition]; r != nil {
		h.runners[partition] = nil
		r.close()
	}
}

func (h *host) send(m replica.Outgoing) {
	l, from := h.load, h.node
	l.world.note(m.Payload)
	receive := func() { l.hosts[l.world.Node(m.To)].receive(from.ID, m.Payload) }
	if m.To == from.ID {
		from.After(0, receive)
	} else {
		from.Send(m.To, receive)
	}
}

func (h *host) receive(from topology.NodeID, payload []byte) {
	w := h.load.world
	m, err := replica.DecodeMessage(payload)
	w.must(err)
	if w.trace != nil {
		w.Tracef("replicas: %d → %d %+v %+v", from, h.node.ID, m, m.Report)
	}
	if r := h.runners[m.To]; r != nil {
		r.step(func(c *replica.Core) { c.Step(from, m) })
	}
	if m.Report != nil && h.service().Has(m.From) {
		for _, id := range h.service().RingsOf(m.From) {
			h.trim(id, from, m)
		}
	}
}

// trim passes a report to this node's acceptor of a ring, which trims a little later.
func (h *host) trim(id topology.RingID, from topology.NodeID, m replica.Message) {
	l, n, member := h.load, h.node, h.node.Ring(id)
	if member == nil || member.disk == nil {
		delete(h.trimmers, id)
		return
	}
	if h.trimmers[id] == nil {
		h.trimmers[id] = recovery.NewTrimmer(id, l.tuning.Tuning)
	}
	progress := member.Progress()
	point, moved := h.trimmers[id].Hear(n.Clock(), n.cluster, progress, m.From, from, *m.Report)
	if moved {
		l.world.Tracef("node %d may trim ring %d through slot %d", n.ID, id, point)
		l.checkTrimPoint(h.service(), id, point)
	}
	last := progress.Decided.DataSlot
	if progress.Base.DataSlot < last && (moved || point >= last) {
		n.After(l.world.Between(0, 20*time.Millisecond), func() {
			if !member.closed {
				member.Trim(point)
			}
		})
	}
}

// checkTrimPoint checks the paper's second predicate, for each partition that delivers
// the ring: K[x]T ≤ k[x]p for all p in a majority.
func (l *serviceLoad) checkTrimPoint(s *topology.Service, ring topology.RingID, point merge.Slot) {
	l.trimmed[ring] = max(l.trimmed[ring], point)
	for i, part := range s.Partitions {
		if !s.Has(i) || !slices.Contains(s.RingsOf(i), ring) {
			continue
		}
		covering := 0
		for _, id := range part.Replicas {
			// An acceptor cannot know of a loss since the report, so the highest ever counts.
			if l.order.Through(l.byRing[part.Ring].folder(id).highest, ring) >= point {
				covering++
			}
		}
		if covering <= len(part.Replicas)/2 {
			l.world.Failf("trim quorum: ring %d may be trimmed through slot %d, which only %d of partition %d's replicas %v have saved",
				ring, point, covering, i, part.Replicas)
		}
	}
	// The acceptor may not know of a new partition, and must not trim past its seed all the same.
	for _, p := range l.current() {
		if slices.Contains(p.rings, ring) {
			p.checkRecoverable()
		}
	}
}

// untrimmed names an acceptor that still holds a batch, if there is one.
func (l *serviceLoad) untrimmed() string {
	w := l.world
	for _, spec := range w.Cluster.Rings {
		for _, id := range spec.Acceptors {
			// A stop that a freeze has put off can take a node down after the healing.
			if m := w.Node(id).Ring(spec.ID); m == nil || m.Progress().Base.Seq < w.truth[spec.ID].last.Seq {
				return fmt.Sprintf("node %d has yet to trim ring %d", id, spec.ID)
			}
		}
	}
	return ""
}
