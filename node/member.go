package node

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/cluster/backup"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/internal/keeper"
	"github.com/mrpd/mrpd/internal/mover"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/internal/store"
	"github.com/mrpd/mrpd/internal/transport"
	"github.com/mrpd/mrpd/internal/watch"
)

// A member is the part of a node that exists once it has its roles. The node's
// goroutine starts, updates and closes it.
type member struct {
	node      *Node
	record    atomic.Pointer[record]
	transport *transport.Transport
	disks     map[string]*store.Disk
	host      *ring.Host
	groups    *group.Service
	replicas  *replica.Host
	backups   *backup.Service
	watches   *watch.Hub
	keepers   *keeper.Host
	movers    *mover.Host
	load      loadMeter
	weights   map[topology.RingID]weight // of its replicas, for reports
}

func startMember(n *Node, rec *record) (*member, error) {
	m := &member{node: n, disks: map[string]*store.Disk{}, weights: map[topology.RingID]weight{}}
	m.record.Store(rec)
	n.bounds.checkData(n.log, rec.Cluster, n.id)
	self := n.self()
	m.transport = transport.New(transport.Config{
		ClusterID: rec.ClusterID, Self: n.id, Folder: self.Folder, Advertise: self.PeerAddr,
		Listener: n.ports.peer, Secure: securePeers(n.tls), Admit: m.admit, Logger: n.log,
		Version: base.Version(), Levels: n.folder, Limits: n.bounds.peers(rec.Cluster),
		Down: func(peer topology.NodeID) { m.host.PeerDown(peer) },
	})
	err := m.dropStaleLogs(rec.Cluster)
	if err != nil {
		return nil, errors.Join(err, m.closeIO())
	}
	m.host, err = ring.Open(ring.Config{
		Self: n.id, Cluster: rec.Cluster, Revision: rec.Revision, Joined: n.joinedAt(rec), Transport: m.transport, Disk: m.disk,
		Tuning: n.bounds.rings(rec.Cluster, n.id), Cache: n.bounds.ringCache(), OldReaders: n.bounds.oldReaders(rec.Cluster), Logger: n.log, Fatal: n.failOn,
	})
	if err != nil {
		return nil, errors.Join(err, m.closeIO())
	}
	if m.replicas, err = m.openReplicas(); err != nil {
		m.host.Close()
		return nil, errors.Join(err, m.closeIO())
	}
	m.groups = group.NewService(n.id, rec.ClusterID, m.host)
	m.watches = watch.NewHub(rec.ClusterID, m.replicas)
	m.backups = backup.NewService(backup.Config{
		Self: n.id, ClusterID: rec.ClusterID, Rings: m.host, Replicas: m.replicas, Transport: m.transport, Logger: n.log,
		Level: n.folder.Level,
	})
	m.transport.SetPeers(m.peersIn(rec))
	m.transport.Start()
	m.keepers = keeper.NewHost(n.id, rec.ClusterID, m.replicas, n.log)
	m.keepers.Update(rec.Cluster, rec.Revision)
	m.movers = mover.NewHost(n.id, m.replicas, mover.DefaultTuning(), n.log)
	m.movers.Update(rec.Cluster)
	n.wg.Go(func() { m.load.run(n.ctx, m.replicas) })
	return m, nil
}

func (m *member) disk(name string) (*store.Disk, error) {
	if m.disks[name] == nil {
		d, err := m.openDisk(name)
		if err != nil {
			return nil, err
		}
		m.disks[name] = d
	}
	return m.disks[name], nil
}

func (m *member) openDisk(name string) (*store.Disk, error) {
	cfg := &m.node.cfg
	return store.OpenDisk(m.node.folder, name, store.Options{Dir: cfg.Disks[name], Engine: store.Engine(cfg.Engine), Logger: m.node.log})
}

// peersIn returns where a record's other nodes take peers.
func (m *member) peersIn(rec *record) map[topology.NodeID]string {
	addrs := map[topology.NodeID]string{}
	for _, id := range rec.Cluster.Nodes() {
		if id != m.node.id {
			addrs[id] = rec.Members[id].PeerAddr
		}
	}
	return addrs
}

func (m *member) ready() error { return cmp.Or(m.hasRole(), m.host.Ready(), m.replicas.Ready()) }

func (m *member) close() error {
	ctx, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	m.movers.Close()
	m.keepers.Close()
	m.backups.Close()
	m.watches.Close()
	m.host.Leave(ctx)
	err := m.replicas.Close()
	m.host.Close()
	return errors.Join(err, m.closeIO())
}

func (m *member) closeIO() error {
	err := m.transport.Close()
	for _, d := range m.disks {
		err = errors.Join(err, d.Close())
	}
	return err
}
