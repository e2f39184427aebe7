package registry

import (
	"context"
	"fmt"
	"path"
	"strings"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func (c *client) Apply(ctx context.Context, cluster *topology.Cluster) (Applied, error) {
	// One id serves every attempt, so that a lost reply still counts as Created.
	proposed := randomID()
	// A Cluster made by hand may be invalid, and no node could read it back.
	cluster, err := topology.Parse("the topology", cluster.Declared().Raised(topology.NewestLevel).Marshal())
	if err != nil {
		return Applied{}, err
	}
	var id string
	err = c.do(ctx, func(s session) (err error) {
		id, err = c.apply(s, proposed, cluster)
		return err
	})
	if err != nil {
		return Applied{}, err
	}
	return Applied{ClusterID: id, Created: id == proposed}, nil
}

// apply returns the id of the cluster that has this topology, which is proposed if it is new.
func (c *client) apply(s session, proposed string, cluster *topology.Cluster) (string, error) {
	// Read first: the two are made together, so if this exists the topology did.
	members, err := s.get(c.paths.members())
	if err != nil {
		return "", err
	}
	stored, z, err := c.readTopology(s)
	switch {
	case err != nil:
		return "", err
	case !z.exists && members.exists:
		return "", c.partlyDeleted()
	case !z.exists:
		if err := cluster.CheckRingCounts(nil); err != nil {
			return "", err
		}
		return proposed, c.create(s, proposed, 1, cluster)
	}
	current, err := c.parse(stored)
	if err != nil {
		return "", err
	}
	if changes := current.Diff(cluster); len(changes) > 0 {
		return "", fault.New(ErrChanged, "cluster %s already has a different topology:\n  %s",
			stored.ClusterID, strings.Join(changes, "\n  "))
	}
	return stored.ClusterID, nil
}

func (c *client) partlyDeleted() error {
	return fmt.Errorf("%s has %s but no %s; restore it, or delete all of %s to start afresh",
		c.name, c.paths.members(), c.paths.topology(), c.paths.root)
}

// create makes a cluster's tree, and does more in the same transaction.
func (c *client) create(s session, id string, revision uint64, cluster *topology.Cluster, more ...op) error {
	if err := makePath(s, c.paths.root); err != nil {
		return err
	}
	return s.commit(append([]op{
		{kind: opCreate, path: c.paths.topology(), data: encodeTopology(id, revision, cluster, nil)},
		{kind: opCreate, path: c.paths.members()},
		{kind: opCreate, path: path.Dir(c.paths.nodes(id))},
		{kind: opCreate, path: c.paths.nodes(id)},
		{kind: opCreate, path: c.paths.alive(id)},
	}, more...)...)
}

// makePath creates p and whichever of its ancestors are missing.
func makePath(s session, p string) error {
	if p == "/" {
		return nil
	}
	if z, err := s.get(p); err != nil || z.exists {
		return err
	}
	if err := makePath(s, path.Dir(p)); err != nil {
		return err
	}
	return s.commit(op{kind: opCreate, path: p})
}
