package registry

import (
	"context"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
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
	if _, err := topology.Parse("the next revision", cluster.Marshal()); err != nil {
		return err
	}
	if n := len(encodeTopology("", base+1, cluster, target)); n > maxTopologyRecord {
		return fault.New(fault.ErrInvalid, "the topology and its target take %d bytes together; the limit is %d", n, maxTopologyRecord)
	}
	return c.do(ctx, func(s session) error {
		current, z, err := c.readBase(s, base)
		if err != nil {
			return err
		}
		next := cluster.Clone()
		next.Level = current.Level
		return c.writeTopology(s, z, encodeTopology(c.pinned, base+1, next, target))
	})
}

func (c *client) Raise(ctx context.Context, survey *Survey, level topology.Level) error {
	return c.do(ctx, func(s session) error {
		current, z, err := c.readBase(s, survey.Revision)
		if err != nil {
			return err
		}
		for _, check := range survey.registrations {
			if now, err := s.get(check.path); err != nil {
				return err
			} else if !now.exists || now.version != check.version {
				return fault.New(ErrStale, "a node has registered again since the survey")
			}
		}
		next := encodeTopology(c.pinned, survey.Revision+1, current.Raised(level), survey.Target)
		return c.writeTopology(s, z, next, survey.registrations...)
	})
}

// readBase returns the topology in force, and fails with ErrStale unless it has revision base.
func (c *client) readBase(s session, base uint64) (*topology.Cluster, znode, error) {
	stored, z, err := c.readCluster(s)
	switch {
	case err != nil:
		return nil, z, err
	case stored.Revision != base:
		return nil, z, fault.New(ErrStale, "the topology is at revision %d, not %d", stored.Revision, base)
	}
	current, err := c.parse(stored)
	return current, z, err
}

// writeTopology replaces the topology that was read as z, if checks hold.
func (c *client) writeTopology(s session, z znode, data []byte, checks ...op) error {
	// Nothing ever sets the parent, so its check says only that this cluster is still there.
	return s.commit(append([]op{
		{kind: opCheck, path: c.paths.nodes(c.pinned)},
		{kind: opSet, path: c.paths.topology(), data: data, version: z.version},
	}, checks...)...)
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
