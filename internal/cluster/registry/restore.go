package registry

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A Restoration is a cluster's beginning from a backup. It is kept, as a record, in
//
//	ROOT/members/CLUSTER/restore
type Restoration struct {
	ClusterID string            `json:"cluster_id"`
	Archive   string            `json:"archive"` // its digest
	Began     time.Time         `json:"began"`
	Pending   []topology.NodeID `json:"pending"` // nodes that have neither been restored nor joined
}

func (r Restoration) complete() bool { return r.ClusterID != "" && r.Archive != "" }

func (l layout) restoration(cluster string) string { return path.Dir(l.nodes(cluster)) + "/restore" }

// neverRestored stands for the first folder of a node that has joined without one.
const neverRestored = "never restored"

// A Restorer makes a cluster from a backup. Both calls are safe to repeat or race.
type Restorer interface {
	// Restore creates a cluster whose nodes have yet to be restored from an archive, or
	// returns the one that an earlier call with the same arguments made. Any other
	// cluster gets ErrWrongCluster. The cluster is at c's feature level.
	//
	// Such a node cannot Join while the others would be unable to rebuild it, and never
	// joins as a first folder. So it cannot start a ring or a partition empty.
	Restore(ctx context.Context, c *topology.Cluster, archive string) (Restoration, error)

	// Restored makes a folder that holds all of a pending node's share its first. It fails
	// with ErrIDInUse if another is.
	Restored(ctx context.Context, id topology.NodeID, folder string) error
}

func (c *client) Restore(ctx context.Context, cluster *topology.Cluster, archive string) (Restoration, error) {
	fresh := Restoration{randomID(), archive, time.Now().UTC(), cluster.Nodes()}
	var found Restoration
	err := c.do(ctx, func(s session) error {
		members, err := s.get(c.paths.members())
		if err != nil {
			return err
		}
		stored, z, err := c.readTopology(s)
		switch {
		case err != nil:
			return err
		case !z.exists && members.exists:
			return c.partlyDeleted()
		case !z.exists:
			found = fresh
			return c.create(s, fresh.ClusterID, 1, cluster, op{kind: opCreate, path: c.paths.restoration(fresh.ClusterID), data: encode(fresh)})
		}
		if found, _, err = read[Restoration](s, c.paths.restoration(stored.ClusterID)); err != nil {
			return err
		} else if found.Archive != archive {
			return fault.New(ErrWrongCluster, "%s holds cluster %s, which was not restored from this archive; a restore needs a root that is not in use", c.name, stored.ClusterID)
		}
		current, err := c.parse(stored)
		if err != nil {
			return err
		}
		changes := current.Diff(cluster)
		if !current.Aligned(cluster).Equal(cluster) { // the archive's partitions go by their places in the file
			changes = append(changes, "the partitions are in another order")
		}
		if len(changes) > 0 {
			return fault.New(ErrChanged, "cluster %s was restored from this archive, but has another topology; give every node the same cluster file:\n  %s",
				stored.ClusterID, strings.Join(changes, "\n  "))
		}
		return nil
	})
	if err != nil {
		return Restoration{}, err
	}
	return found, nil
}

func (c *client) Restored(ctx context.Context, id topology.NodeID, folder string) error {
	return c.do(ctx, func(s session) error {
		if _, _, err := c.readCluster(s); err != nil {
			return err
		}
		r, z, err := read[Restoration](s, c.paths.restoration(c.pinned))
		if err != nil {
			return err
		}
		if slices.Contains(r.Pending, id) {
			if err := c.settle(s, r, z, id, Folders{}.with(folder, 1)); err != nil {
				return err
			}
		}
		node, _, err := read[nodeRecord](s, child(c.paths.nodes(c.pinned), id))
		if err == nil && (node.First != folder || node.Current != folder) {
			err = fault.New(ErrIDInUse, "node %d of cluster %s has had another folder, so a restored one could vote against its word; "+
				"start it on an empty folder, which it rebuilds from its peers, or restore every node under a new root", id, c.pinned)
		}
		return err
	})
}

// settle gives a pending node its record, unless one has been put back for it.
func (c *client) settle(s session, r Restoration, z znode, id topology.NodeID, folders Folders) error {
	r.Pending = slices.DeleteFunc(r.Pending, func(other topology.NodeID) bool { return other == id })
	ops := []op{{kind: opSet, path: c.paths.restoration(c.pinned), data: encode(r), version: z.version}}
	nodePath := child(c.paths.nodes(c.pinned), id)
	if node, err := s.get(nodePath); err != nil {
		return err
	} else if !node.exists {
		ops = append(ops, op{kind: opCreate, path: nodePath, data: encode(nodeRecord{Folders: folders})})
	}
	return s.commit(ops...)
}

// admitUnrestored lets a pending node join as one that has lost its data, if it may.
func (c *client) admitUnrestored(s session, id topology.NodeID) error {
	r, z, err := read[Restoration](s, c.paths.restoration(c.pinned))
	if err != nil || !slices.Contains(r.Pending, id) {
		return err
	}
	stored, _, err := c.readCluster(s)
	if err != nil {
		return err
	}
	cluster, err := c.parse(stored)
	if err != nil {
		return err
	}
	if lack := r.lack(cluster, id); lack != "" {
		return fault.New(fault.ErrInvalid, "cluster %s comes from a backup, and node %d has not been restored, nor have %s; run `mrpd restore` for it first", c.pinned, id, lack)
	}
	return c.settle(s, r, z, id, Folders{}.with(neverRestored, 1))
}

// lack says who would have to be restored for the others to rebuild a node, if anyone.
func (r Restoration) lack(cluster *topology.Cluster, id topology.NodeID) string {
	restored := func(ids []topology.NodeID) int {
		return len(slices.DeleteFunc(slices.Clone(ids), func(id topology.NodeID) bool { return slices.Contains(r.Pending, id) }))
	}
	for _, ring := range cluster.Rings {
		if ring.IsAcceptor(id) && restored(ring.Acceptors) <= len(ring.Acceptors)/2 {
			return fmt.Sprintf("a majority of the acceptors of ring %d", ring.ID)
		}
	}
	for _, s := range cluster.Services {
		for i, p := range s.Partitions {
			if slices.Contains(p.Replicas, id) && restored(p.Replicas) == 0 {
				return fmt.Sprintf("any of the replicas of %s partition %d", s.Name, i)
			}
		}
	}
	return ""
}
