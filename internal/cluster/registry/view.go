package registry

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// refresh renews this node's registration if need be, and publishes what the tree
// now holds. Whatever cannot be read stays as it was.
func (c *client) refresh(s session) error {
	v := c.View()
	v.AcceptLoss = nil
	err := c.load(s, &v)
	if errors.Is(err, errLost) || errors.Is(err, errConflict) {
		return err // another refresh will follow
	}
	c.unreachable, v.Problem = false, ""
	if err != nil {
		v.Problem = err.Error()
	}
	c.publish(v)
	return err
}

func (c *client) load(s session, v *View) error {
	stored, z, err := c.readTopology(s)
	if err != nil || !z.exists {
		return err
	}
	if stored.Revision > v.Revision {
		cluster, err := c.parse(stored)
		if err != nil {
			return err
		}
		target, err := c.parseTarget(stored)
		if err != nil {
			return err
		}
		v.ClusterID, v.Cluster, v.Target, v.Revision = stored.ClusterID, cluster, target, stored.Revision
	}
	loss, _, lossErr := read[lossRecord](s, c.paths.loss(c.pinned))
	if lossErr == nil {
		v.AcceptLoss = loss.Rings
	}
	// Members come last: a folder that sees a revision also sees whether it had been
	// superseded by then.
	err = cmp.Or(c.loadMembers(s, v), lossErr)
	if c.self == nil || errors.Is(err, errMissing) {
		return err
	}
	// A fault in another node's record must not keep this one from registering.
	_, registerErr := c.register(s, *c.self, false)
	return cmp.Or(registerErr, err)
}

// readTopology reads the topology's record, and pins the client to its cluster.
// Only for a client that is not yet pinned may it be absent. Every write starts
// here, so that none is made to the wrong cluster.
func (c *client) readTopology(s session) (topologyRecord, znode, error) {
	stored, z, err := read[topologyRecord](s, c.paths.topology())
	switch known := c.View().Revision; {
	case err != nil:
	case c.pinned == "":
		c.pinned = stored.ClusterID
	case stored.ClusterID != c.pinned:
		err = c.wrongCluster(stored.ClusterID, c.pinned)
	case stored.Revision < known:
		err = fmt.Errorf("%s has gone back from revision %d of the topology to revision %d; restore its newer data, or run `mrpd cluster rebuild`", c.name, known, stored.Revision)
	}
	return stored, z, err
}

func (c *client) wrongCluster(found, want string) error {
	if found == "" {
		return fault.New(ErrEmpty, "%s is empty, but this node belongs to cluster %s; check the address, restore its data, or run `mrpd cluster rebuild`", c.name, want)
	}
	return fault.New(ErrWrongCluster, "%s holds another cluster, %s, but this process belongs to cluster %s", c.name, found, want)
}

func (c *client) parse(stored topologyRecord) (*topology.Cluster, error) {
	return topology.Parse(c.paths.topology(), []byte(stored.File))
}

// parseTarget returns nil unless a change is under way.
func (c *client) parseTarget(stored topologyRecord) (*topology.Cluster, error) {
	if stored.Target == "" {
		return nil, nil
	}
	return topology.Parse(c.paths.topology(), []byte(stored.Target))
}

func (c *client) loadMembers(s session, v *View) error {
	// In this order, every node that is alive has its record listed.
	alive, err := listIDs(s, c.paths.alive(c.pinned))
	if err != nil {
		return err
	}
	listed, err := listIDs(s, c.paths.nodes(c.pinned))
	if err != nil {
		return err
	}
	var trouble error
	behind := map[topology.NodeID]op{}
	for _, id := range slices.Sorted(maps.Keys(listed)) {
		path := child(c.paths.nodes(c.pinned), id)
		node, z, err := read[nodeRecord](s, path)
		switch known := c.nodes[id]; {
		case errors.Is(err, errLost):
			return err
		case err != nil:
			trouble = cmp.Or(trouble, err)
		case z.exists && node.Changes < known.Changes:
			c.nodes[id] = known.over(node)
			behind[id] = op{kind: opSet, path: path, version: z.version}
		case z.exists:
			c.nodes[id] = node
		}
	}
	v.Alive, v.Members = alive, make(map[topology.NodeID]Member, len(c.nodes))
	v.Folders = make(map[topology.NodeID]Folders, len(c.nodes))
	for id, node := range c.nodes {
		v.Members[id], v.Folders[id] = node.member(id), node.Folders
		if !listed[id] {
			behind[id] = op{kind: opCreate, path: child(c.paths.nodes(c.pinned), id)}
		}
		if write, ok := behind[id]; ok && c.self != nil {
			trouble = cmp.Or(trouble, c.putBack(s, id, write))
		}
	}
	return trouble
}

// putBack rewrites a record that ZooKeeper has lost or has an earlier one of, as it
// does when it is restored from a backup. Without it, the node's next folder would pass
// for its first, or a superseded one could join.
func (c *client) putBack(s session, id topology.NodeID, write op) error {
	write.data = encode(c.nodes[id])
	err := s.commit(write)
	if err == nil {
		c.log.Warn("put back a node's record that the registry had lost", "node", id)
	}
	return err
}

func listIDs(s session, path string) (map[topology.NodeID]bool, error) {
	names, err := s.children(path)
	if err != nil {
		return nil, err
	}
	ids := make(map[topology.NodeID]bool, len(names))
	for _, name := range names {
		if id, ok := childID(name); ok {
			ids[id] = true
		}
	}
	return ids, nil
}

// publish makes v the view, and logs a problem once, when it appears.
func (c *client) publish(v View) {
	old := c.View()
	switch {
	case v.Problem != old.Problem && v.Problem != "":
		c.log.Warn("the registry has a problem", "problem", v.Problem)
	case v.Problem != old.Problem:
		c.log.Info("the registry is well again")
	case v.Revision == old.Revision && maps.Equal(v.Members, old.Members) && maps.Equal(v.Alive, old.Alive) &&
		reflect.DeepEqual(v.Folders, old.Folders) && slices.Equal(v.AcceptLoss, old.AcceptLoss):
		return
	}
	c.view.Store(&v)
	base.Nudge(c.changed)
}
