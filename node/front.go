package node

import (
	"net"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/server"
)

// serveClients starts the Thrift front. It runs before the node has joined, so that
// clients hear what the node is waiting for.
func (n *Node) serveClients() {
	n.thrift = server.New(server.Config{
		NodeID: n.id, ClusterID: n.clusterID, Cluster: n.cluster, Roles: n.roles, Status: n.status, Logger: n.log, TLS: n.tls,
		Limits: n.bounds.clients(), InReserve: n.bounds.process.InReserve,
		URingPaxosGroup: n.cfg.URingPaxosGroup,
		UDP:             server.UDP{Conn: n.ports.replies, Sealed: n.tls != nil, OneHost: n.ports.peer.Addr().(*net.TCPAddr).IP.IsLoopback()},
	})
	n.wg.Go(func() { n.failOn(n.thrift.Serve(n.ports.client)) })
	for _, l := range n.ports.uringpaxos {
		n.wg.Go(func() { n.failOn(n.thrift.ServeURingPaxos(l)) })
	}
}

func (n *Node) clusterID() string {
	if m := n.member.Load(); m != nil {
		return m.record.Load().ClusterID
	}
	return ""
}

func (n *Node) cluster() *topology.Cluster {
	if m := n.member.Load(); m != nil {
		return m.host.Cluster()
	}
	return nil
}

func (n *Node) roles() (server.Roles, error) {
	m, err := n.running()
	if err != nil {
		return server.Roles{}, err
	}
	// A node with no role may be stopped at any time, so its clients should move on now.
	if err := m.hasRole(); err != nil {
		return server.Roles{}, fault.New(fault.ErrWrongNode, "%v", err)
	}
	return server.Roles{Groups: m.groups, Subscriptions: m.groups, Replicas: m.replicas, Backups: m.backups, Positions: m.groups, Watches: m.watches}, nil
}
