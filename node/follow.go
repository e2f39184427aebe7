package node

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// How often a node renews its report: as a rule, and while someone waits for it.
const (
	reportEvery = time.Second
	reportOften = 50 * time.Millisecond
)

// A follower keeps a member's roles in step with the registry. Only the node's
// goroutine uses it.
type follower struct {
	*member
	acceptLoss []topology.RingID // as the rings were last told
	unsaved    bool              // the last attempt to save the record failed
}

// follow passes on what the registry learns until the node is to stop.
func (n *Node) follow() {
	if n.ctx.Err() != nil {
		return
	}
	f := &follower{member: n.member.Load()}
	f.tidy()
	for n.ctx.Err() == nil {
		view, pause := n.registry.View(), reportEvery
		if err := f.update(view); err != nil {
			n.failOn(err)
			return
		}
		n.registry.SetReport(f.report(view))
		if view.Target != nil || len(view.AcceptLoss) > 0 {
			pause = reportOften
		}
		select {
		case <-n.registry.Changed():
		case <-time.After(pause):
		case <-n.ctx.Done():
		}
	}
}

// update acts on view. A revision is saved before it is acted on, so that a restart
// never goes back to roles whose data is gone.
func (f *follower) update(view registry.View) error {
	n, was := f.node, f.record.Load()
	if err := view.Folders[n.id].Admit(n.id, n.folder.Identity().Folder); err != nil {
		return err
	}
	rec := new(*was)
	if rec.Update(view) {
		err := n.saveRecord(rec)
		if err != nil && !f.unsaved {
			n.log.Warn("cannot update this folder's record of the cluster, and keeps its roles until it can", "err", err)
		}
		if f.unsaved = err != nil; f.unsaved {
			f.transport.SetPeers(f.peersIn(rec)) // addresses need not wait
			rec = was
		} else {
			f.record.Store(rec)
			f.transport.SetPeers(f.peersIn(rec))
		}
	}
	if rec.Revision != was.Revision {
		n.warnOfEtcd(rec.Cluster)
	}
	if rec.Revision != was.Revision || !slices.Equal(view.AcceptLoss, f.acceptLoss) {
		if err := f.adopt(rec, view.AcceptLoss); err != nil {
			return fmt.Errorf("revision %d of the topology: %w", rec.Revision, err)
		}
	}
	if rec.File != was.File {
		n.log.Info("the topology has changed", "revision", rec.Revision, "rings", len(f.host.Rings()), "feature_level", rec.Cluster.Level.Number())
		f.tidy()
	}
	f.host.SetAlive(view.Alive)
	return nil
}

func (f *follower) adopt(rec *record, acceptLoss []topology.RingID) error {
	if !slices.Equal(acceptLoss, f.acceptLoss) {
		f.node.log.Warn("the rings that may go on without a lost majority have changed", "rings", acceptLoss)
	}
	f.acceptLoss = acceptLoss
	cluster := rec.Cluster.Clone()
	for i := range cluster.Rings {
		cluster.Rings[i].AcceptLoss = slices.Contains(acceptLoss, cluster.Rings[i].ID)
	}
	if err := f.host.Update(cluster, rec.Revision); err != nil {
		return err
	}
	f.keepers.Update(cluster, rec.Revision)
	f.movers.Update(cluster)
	return f.replicas.Update()
}

// tidy frees what ended roles have left behind, and says if no role remains.
func (f *follower) tidy() {
	if err := f.replicas.Sweep(); err != nil {
		f.node.log.Warn("cannot delete the folder of a removed replica", "err", err)
	}
	if err := f.hasRole(); err != nil {
		f.node.log.Warn("this node has no role", "why", err)
	}
}

// hasRole returns fault.ErrUnavailable if the topology does not name the node.
func (m *member) hasRole() error {
	if len(m.host.Rings()) > 0 {
		return nil
	}
	return fault.New(fault.ErrUnavailable, "node %d has no role in the topology, whose nodes are %v; unless a change is about to give it one, it can be stopped",
		m.node.id, m.host.Cluster().Nodes())
}

// dropStaleLogs frees the logs of the rings that the node stopped being an acceptor of
// while it was down. It comes before the rings are opened.
func (m *member) dropStaleLogs(cluster *topology.Cluster) error {
	disks, err := m.node.folder.DropRings(func(id topology.RingID) bool {
		r := cluster.Ring(id)
		return r != nil && r.IsAcceptor(m.node.id)
	}, m.openDisk)
	for _, name := range disks { // a disk frees space only while it is open
		_, openErr := m.disk(name)
		err = errors.Join(err, openErr)
	}
	return err
}

// admit keeps a superseded folder out even while it cannot reach the registry itself.
func (m *member) admit(peer topology.NodeID, folder string) error {
	return m.record.Load().Folders[peer].Admit(peer, folder)
}
