package registry

import (
	"context"
	"slices"

	"github.com/mrpd/mrpd/internal/fault"
	"github.com/mrpd/mrpd/internal/topology"
)

// maxTopologyRecord leaves room in ZooKeeper's default limit on a request.
const maxTopologyRecord = 1_040_000

// readCluster is readTopology for calls that need a cluster to exist.
func (c *client) readCluster(s session) (topologyRecord, znode, error) {
	stored, z, err := c.readTopology(s)
	if err == nil && !z.exists {
		err = fault.New(ErrEmpty, "%s holds no cluster; check the address, or create one with `mrpd cluster apply`", c.name)
	}
	return stored, z, err
}

func (c *client) Publish(ctx context.Context, base uint64, cluster, target *topology.Cluster) error {
	next := topologyRecord{Revision: base + 1, File: string(cluster.Marshal())}
	if target != nil {
		next.Target = string(target.Marshal())
	}
	if _, err := topology.Parse("the next revision", []byte(next.File)); err != nil {
		return err
	}
	if n := len(encode(next)); n > maxTopologyRecord {
		return fault.New(fault.ErrInvalid, "the topology and its target take %d bytes together; the limit is %d", n, maxTopologyRecord)
	}
	return c.do(ctx, func(s session) error {
		stored, z, err := c.readCluster(s)
		switch {
		case err != nil:
			return err
		case stored.Revision != base:
			return fault.New(ErrStale, "the topology is at revision %d, not %d", stored.Revision, base)
		}
		next.ClusterID = stored.ClusterID
		// Nothing ever sets the parent, so the check says only that this cluster is still there.
		return s.commit(
			op{kind: opCheck, path: c.paths.nodes(c.pinned)},
			op{kind: opSet, path: c.paths.topology(), data: encode(next), version: z.version},
		)
	})
}

func (c *client) AcceptLoss(ctx context.Context, rings []topology.RingID) error {
	return c.do(ctx, func(s session) error {
		if _, _, err := c.readCluster(s); err != nil {
			return err
		}
		path := c.paths.loss(c.pinned)
		set, z, err := read[lossRecord](s, path)
		switch {
		case err != nil || z.exists && !z.ours || slices.Equal(set.Rings, rings):
			return err
		case len(rings) == 0:
			return s.commit(op{kind: opDelete, path: path, version: z.version})
		case z.exists:
			return s.commit(op{kind: opSet, path: path, data: encode(lossRecord{rings}), version: z.version})
		}
		return s.commit(op{kind: opCreateEphemeral, path: path, data: encode(lossRecord{rings})})
	})
}
