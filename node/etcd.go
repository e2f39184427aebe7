package node

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/etcd"
	"github.com/mrpd/mrpd/internal/replica"
)

// membersWait is how long a list of members waits for the registry, which has their addresses.
const membersWait = time.Second

// serveEtcd starts the front for etcd's clients, if the node has a port for it. The node's
// goroutine shuts it down.
func (n *Node) serveEtcd() {
	if n.ports.etcd == nil {
		return
	}
	n.etcd = etcd.Start(n.ports.etcd, etcd.Config{
		NodeID: n.id, Node: etcdNode{n}, Front: n.thrift, TLS: n.tls, Limits: n.bounds.etcd(), Logger: n.log,
	}, n.failOn)
	n.log.Info("listening", "etcd", n.ports.etcd.Addr())
}

// stopEtcd comes before the Thrift front's shutdown, since that carries its commands.
func (n *Node) stopEtcd() {
	if n.etcd != nil {
		ctx, cancel := context.WithTimeout(context.Background(), drainTimeout)
		defer cancel()
		n.etcd.Shutdown(ctx)
	}
}

// EtcdAddr returns the address on which the node serves etcd's API, or "" if it does not.
func (n *Node) EtcdAddr() string {
	if n.ports.etcd == nil {
		return ""
	}
	return n.ports.etcd.Addr().String()
}

// etcdURL returns where etcd's clients reach the node, or "".
func (n *Node) etcdURL(c *topology.Cluster) string {
	switch {
	case n.ports.etcd == nil || c.Level < topology.Level2:
		return ""
	case n.tls != nil:
		return "https://" + advertised(n.ports.etcd, n.cfg.Advertise)
	}
	return "http://" + advertised(n.ports.etcd, n.cfg.Advertise)
}

// checkEtcd fails if the node has a port for etcd's API, and a cluster cannot serve that.
func (n *Node) checkEtcd(c *topology.Cluster) error {
	if n.ports.etcd == nil {
		return nil
	}
	if err := etcd.Check(c); err != nil {
		return fmt.Errorf("node %d refuses etcd's clients: %w", n.id, err)
	}
	return nil
}

// warnOfEtcd is called with each topology that the node takes up.
func (n *Node) warnOfEtcd(c *topology.Cluster) {
	if err := n.checkEtcd(c); err != nil {
		n.log.Warn("cannot serve etcd's API", "err", err)
	}
}

// An etcdNode is the etcd.Node of a Node.
type etcdNode struct{ n *Node }

func (e etcdNode) ClusterID() string { return e.n.clusterID() }

func (e etcdNode) Heads(ctx context.Context, service string, epoch uint64, parts []replica.Part) (replica.Heads, error) {
	return e.n.member.Load().replicas.Heads(ctx, service, epoch, parts)
}

// storeRings returns the rings that the store needs for the keys as they are placed, by partition, and then the shared one.
func (m *member) storeRings() (ids []topology.RingID) {
	s := m.host.Cluster().Service(topology.StoreService)
	if s == nil {
		return nil
	}
	for _, id := range m.replicas.Owners(s.Name).Map.Owners() {
		if s.Has(id) {
			ids = append(ids, s.Partitions[id].Ring)
		}
	}
	if s.SharedRing != 0 {
		ids = append(ids, s.SharedRing)
	}
	return ids
}

func (e etcdNode) Stalled() error {
	m := e.n.member.Load()
	ids := m.storeRings()
	for _, id := range ids {
		if r, err := m.host.Ring(id); err == nil {
			if err := r.Reachable(); err != nil {
				return err
			}
		}
	}
	for _, h := range m.host.Holdups() {
		if slices.Contains(ids, h.Ring) {
			return fault.New(fault.ErrUnavailable, "ring %d: %s", h.Ring, h.Why)
		}
	}
	return nil
}

func (e etcdNode) DiskFull() bool {
	m := e.n.member.Load()
	return slices.ContainsFunc(m.storeRings(), func(id topology.RingID) bool { return m.host.Room(id).Full() })
}

func (e etcdNode) Coordinator() topology.NodeID {
	m := e.n.member.Load()
	ids := m.storeRings()
	for _, r := range m.host.Status() {
		if len(ids) > 0 && r.ID == ids[0] {
			return r.Coordinator
		}
	}
	return 0
}

// Members knows only this node's address while the registry is out of reach.
func (e etcdNode) Members(ctx context.Context) (members []etcd.Member) {
	ctx, cancel := context.WithTimeout(ctx, membersWait)
	defer cancel()
	survey, _ := e.n.registry.Survey(ctx)
	c := e.n.cluster()
	for _, id := range c.Nodes() {
		url := survey.Reports[id].EtcdURL
		if id == e.n.id {
			url = e.n.etcdURL(c)
		}
		members = append(members, etcd.Member{ID: id, URL: url})
	}
	return members
}
