package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// registryWait is how long a node that knows its cluster waits for ZooKeeper
// before it starts from its own record.
const registryWait = 2 * time.Second

// join registers the node and starts its roles.
func (n *Node) join() error {
	rec, err := loadRecord(n.folder)
	if err != nil {
		n.log.Warn("cannot use this folder's record of the cluster, so ZooKeeper is needed to start", "err", err)
	}
	if rec == nil {
		rec, err = n.joinAfresh()
	} else {
		err = n.rejoin(rec)
	}
	if err != nil {
		return err
	}
	rec.Update(n.registry.View())
	if err := n.saveRecord(rec); err != nil {
		return err
	}
	m, err := startMember(n, rec)
	if err != nil {
		return err
	}
	m.replicas.OnReply(n.thrift.SendReplies)
	n.member.Store(m)
	n.log.Info("joined", "cluster", rec.ClusterID, "rings", len(m.host.Rings()))
	n.warnOfEtcd(rec.Cluster)
	return nil
}

// joinAfresh waits for a topology or a target that names this node, and binds the
// folder to its cluster. Only the registry can tell whether an empty folder is the
// node's first, and so whether it can have forgotten anything.
func (n *Node) joinAfresh() (*record, error) {
	view, said := n.registry.View(), ""
	for ; !n.named(view.Cluster) && !n.named(view.Target); view = n.registry.View() {
		if why := n.whyWaiting(); why != said {
			n.log.Info("waiting to join", "why", why)
			said = why
		}
		select {
		case <-n.registry.Changed():
		case <-n.ctx.Done():
			return nil, n.ctx.Err()
		}
	}
	first, err := n.registry.Join(n.ctx, view.ClusterID, n.self())
	if err == nil && n.folder.Identity().ClusterID == "" {
		err = n.folder.Bind(view.ClusterID, !first)
	}
	return &record{ClusterID: view.ClusterID}, err
}

// rejoin registers a node that knows its cluster. If ZooKeeper is down or empty,
// the node starts without it and registers when it can.
func (n *Node) rejoin(rec *record) error {
	register := func(ctx context.Context) (later bool, err error) {
		_, err = n.registry.Join(ctx, rec.ClusterID, n.self())
		return err != nil && (ctx.Err() != nil || errors.Is(err, registry.ErrEmpty)), err
	}
	ctx, cancel := context.WithTimeout(n.ctx, registryWait)
	defer cancel()
	later, err := register(ctx)
	if !later {
		return err
	}
	n.log.Warn("starting from this folder's record of the cluster", "problem", err)
	n.wg.Go(func() {
		for {
			later, err := register(n.ctx)
			if !later && !errors.Is(err, registry.ErrWrongCluster) {
				n.failOn(err)
				return
			}
			if base.Sleep(n.ctx, time.Second) != nil {
				return
			}
		}
	})
	return nil
}

func (n *Node) named(c *topology.Cluster) bool { return c != nil && slices.Contains(c.Nodes(), n.id) }

func (n *Node) self() registry.Member {
	return registry.Member{
		ID:         n.id,
		Folder:     n.folder.Identity().Folder,
		PeerAddr:   advertised(n.ports.peer, n.cfg.Advertise),
		ClientAddr: advertised(n.ports.client, n.cfg.Advertise),
		HTTPAddr:   advertised(n.ports.http, n.cfg.Advertise),
	}
}

func (n *Node) whyWaiting() string {
	switch view := n.registry.View(); {
	case view.Problem != "":
		return view.Problem
	case view.Cluster == nil:
		return "it has seen no topology yet; apply one with `mrpd cluster apply`"
	case !n.named(view.Cluster) && !n.named(view.Target):
		return fmt.Sprintf("the topology gives it no role; its nodes are %v", view.Cluster.Nodes())
	}
	return "it is starting"
}
