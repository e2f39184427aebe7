package node

import (
	"cmp"
	"fmt"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/transport"
)

func (n *Node) status() server.Status {
	st := server.Status{Node: n.id, Version: base.Version()}
	m, err := n.running()
	if err != nil {
		st.Problems = append([]string{err.Error()}, n.certificateProblems()...)
		return st
	}
	view, rec := n.registry.View(), m.record.Load()
	st.ClusterID, st.Rings, st.Replicas = rec.ClusterID, m.host.Status(), m.replicas.Status()
	st.Level, st.Usage, st.Moves = n.folder.Level(), m.usage, m.moves(rec.Cluster)
	st.Rate = func(r *replica.Status) server.Rate { return m.load.rate(time.Now(), r) }

	// What a ring has heard is fresher than ZooKeeper's sessions.
	alive := view.Alive
	heard := map[uint32]bool{}
	for _, r := range st.Rings {
		for _, member := range r.Members {
			heard[uint32(member.ID)] = member.Up
		}
		if r.Problem != "" {
			st.Problems = append(st.Problems, fmt.Sprintf("ring %d: %s", r.ID, r.Problem))
		}
		if r.Warning != "" {
			st.Problems = append(st.Problems, fmt.Sprintf("ring %d: %s", r.ID, r.Warning))
		}
	}
	for _, h := range m.host.Holdups() {
		st.Problems = append(st.Problems, fmt.Sprintf("ring %d: %s", h.Ring, h.Why))
	}
	for _, id := range rec.Cluster.Nodes() {
		up, known := heard[uint32(id)]
		up = up || !known && alive[id]
		build := m.transport.PeerBuild(id)
		if id == n.id {
			build = transport.Build{Version: st.Version, Serves: topology.NewestLevel}
		}
		st.Nodes = append(st.Nodes, server.NodeStatus{
			ID: id, ClientAddr: rec.Members[id].ClientAddr, HTTPAddr: rec.Members[id].HTTPAddr, Alive: up,
			Version: build.Version, MaxLevel: build.Serves,
		})
		if !up {
			st.Problems = append(st.Problems, fmt.Sprintf("node %d is down or out of reach", id))
		}
	}
	for _, d := range m.host.Disks() {
		if d.Full {
			st.Problems = append(st.Problems, fmt.Sprintf("node %d has a full disk %q, and refuses writes until there is room", n.id, cmp.Or(d.Name, "default")))
		}
	}
	if err := m.hasRole(); err != nil {
		st.Problems = append(st.Problems, err.Error())
	}
	st.Problems = append(st.Problems, m.replicaProblems()...)
	for _, move := range st.Moves {
		if move.Problem != "" {
			st.Problems = append(st.Problems, fmt.Sprintf("the keys of %s cannot move: %s", move.Service, move.Problem))
		}
	}
	st.Problems = append(st.Problems, m.groups.Measure(st.Rings)...)
	st.Problems = append(st.Problems, n.certificateProblems()...)
	// ZooKeeper falls behind if it is rebuilt from records that predate an upgrade.
	if view.Revision == rec.Revision {
		if err := view.Cluster.Level.Require(rec.Cluster.Level, fmt.Sprintf("the folder of node %d", n.id)); err != nil {
			st.Problems = append(st.Problems, err.Error())
		}
	}
	if view.Problem != "" {
		st.Problems = append(st.Problems, view.Problem)
	}
	return st
}

// moves returns those under way, in the services that the node has a replica of.
func (m *member) moves(cluster *topology.Cluster) (moves []server.Move) {
	for _, service := range cluster.Services {
		if s, known := m.movers.Status(service.Name); known && (!s.Settled || s.Problem != "") {
			moves = append(moves, server.Move{Service: service.Name, Part: s.Move, Moved: s.Moved, Left: s.Left, Problem: s.Problem})
		}
	}
	return moves
}
