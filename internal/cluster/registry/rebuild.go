package registry

import (
	"cmp"
	"context"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

const (
	// rebuildGap is how far a rebuilt registry's revision is above the newest copy's.
	// A node whose copy was not given may have seen later ones, and must not take
	// another topology for the one that it knows by that number.
	rebuildGap = 1000
	// unknownFolder stands for a folder that may have joined, unknown to every copy.
	unknownFolder = "unknown"
)

// MergeCopies returns the latest of all that copies know, of which there is at least
// one. Each node of the newest topology must have given its copy, or be in without.
func MergeCopies(copies []*Copy, without []topology.NodeID) (*Copy, error) {
	merged := *slices.MaxFunc(copies, func(a, b *Copy) int { return cmp.Compare(a.Revision, b.Revision) })
	merged.Members, merged.Folders = map[topology.NodeID]Member{}, map[topology.NodeID]Folders{}
	for _, c := range copies {
		if c.ClusterID != merged.ClusterID {
			return nil, fault.New(ErrWrongCluster, "the record of node %d is of cluster %s, but that of node %d is of cluster %s",
				c.Node, c.ClusterID, merged.Node, merged.ClusterID)
		}
		merged.raise(c.Cluster.Level)
		for id, f := range c.Folders {
			if known, ok := merged.Folders[id]; !ok || f.Changes > known.Changes || f.Changes == known.Changes && id == c.Node {
				merged.Members[id], merged.Folders[id] = c.Members[id], f
			}
		}
	}
	var missing []topology.NodeID
	for _, id := range merged.Cluster.Nodes() {
		given := slices.ContainsFunc(copies, func(c *Copy) bool { return c.Node == id && merged.Folders[id].Admit(id, c.Folder) == nil })
		if !given && !slices.Contains(without, id) {
			missing = append(missing, id)
		}
		if _, ok := merged.Folders[id]; !ok { // so that no empty folder passes for its first
			merged.Folders[id] = Folders{First: unknownFolder, Current: unknownFolder}
		}
	}
	if len(missing) > 0 {
		return nil, fault.New(fault.ErrInvalid, "the records of nodes %v are missing, or are from superseded folders, and they may know of later changes; "+
			"add them, or name the nodes that are lost for good with --without", missing)
	}
	return &merged, nil
}

func (c *client) Rebuild(ctx context.Context, from *Copy) (bool, error) {
	wrote := false
	err := c.do(ctx, func(s session) error {
		members, err := s.get(c.paths.members())
		if err != nil {
			return err
		}
		stored, z, err := read[topologyRecord](s, c.paths.topology())
		switch {
		case err != nil:
			return err
		case !z.exists && members.exists:
			return c.partlyDeleted()
		case z.exists && stored.ClusterID != from.ClusterID:
			return fault.New(ErrWrongCluster, "%s holds cluster %s, not cluster %s; if that one was made by mistake, delete all of %s first",
				c.name, stored.ClusterID, from.ClusterID, c.paths.root)
		}
		ops, err := c.restoreNodes(s, from)
		if err != nil {
			return err
		}
		if z.exists {
			next, err := c.caughtUp(stored, from)
			if err != nil {
				return err
			} else if next != nil {
				ops = append(ops, op{kind: opSet, path: c.paths.topology(), data: next, version: z.version})
			}
		}
		if z.exists && len(ops) == 0 {
			return nil
		}
		if wrote = true; !z.exists {
			return c.create(s, from.ClusterID, from.Revision+rebuildGap, from.Cluster, ops...)
		}
		return s.commit(ops...)
	})
	return err == nil && wrote, err
}

// caughtUp returns the topology's znode with the later revision and the higher feature
// level of stored and from, or nil if stored has both.
func (c *client) caughtUp(stored topologyRecord, from *Copy) ([]byte, error) {
	current, err := c.parse(stored)
	switch {
	case err != nil:
		return nil, err
	case stored.Revision < from.Revision:
		return encodeTopology(from.ClusterID, from.Revision+rebuildGap, from.Cluster.Raised(current.Level), nil), nil
	case current.Level >= from.Cluster.Level:
		return nil, nil
	}
	target, err := c.parseTarget(stored)
	return encodeTopology(from.ClusterID, stored.Revision+1, current.Raised(from.Cluster.Level), target), err
}

// restoreNodes returns the writes of the nodes' records that are absent or older.
func (c *client) restoreNodes(s session, from *Copy) (ops []op, _ error) {
	for id, folders := range from.Folders {
		write := op{kind: opCreate, path: child(c.paths.nodes(from.ClusterID), id)}
		node, z, err := read[nodeRecord](s, write.path)
		if err != nil {
			return nil, err
		}
		if write.data = encode(newNodeRecord(from.Members[id], folders).over(node)); z.exists {
			write.kind, write.version = opSet, z.version
		}
		if !z.exists || node.Changes < folders.Changes {
			ops = append(ops, write)
		}
	}
	return ops, nil
}
