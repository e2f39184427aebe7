package registry

import (
	"context"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// maxSuperseded bounds the folders remembered for one node. The oldest go first.
const maxSuperseded = 256

// Folders is the data folders that have joined under one node id.
type Folders struct {
	First   string `json:"first_folder"` // any other may have forgotten votes
	Current string `json:"folder"`
	// Joined is the revision in force when Current took over. No earlier folder can
	// have voted in a ring that a later revision added.
	Joined     uint64   `json:"joined,omitempty"`
	Superseded []string `json:"superseded,omitempty"`
	Changes    uint64   `json:"changes,omitempty"` // of Current; tells the later of two copies
}

// Admit returns ErrSuperseded if folder must not act as node id: it would vote as
// if its successor had promised nothing.
func (f Folders) Admit(id topology.NodeID, folder string) error {
	if !slices.Contains(f.Superseded, folder) {
		return nil
	}
	return fault.New(ErrSuperseded, "folder %s of node %d has been superseded by folder %s, so its votes may be stale; "+
		"use that folder or an empty one, or see `mrpd cluster reinstate --help`", folder, id, f.Current)
}

// with returns f once folder has taken over, at a revision.
func (f Folders) with(folder string, revision uint64) Folders {
	if folder == f.Current {
		return f
	}
	if f.Current == "" {
		return Folders{First: folder, Current: folder, Joined: revision}
	}
	superseded := slices.DeleteFunc(append(slices.Clone(f.Superseded), f.Current), func(old string) bool { return old == folder })
	return Folders{f.First, folder, revision, superseded[max(len(superseded)-maxSuperseded, 0):], f.Changes + 1}
}

func (c *client) Reinstate(ctx context.Context, id topology.NodeID, folder string) error {
	return c.do(ctx, func(s session) error {
		stored, _, err := c.readCluster(s)
		if err != nil {
			return err
		}
		path := child(c.paths.nodes(c.pinned), id)
		node, z, err := read[nodeRecord](s, path)
		switch {
		case err != nil:
			return err
		case !z.exists:
			return fault.New(fault.ErrInvalid, "node %d has never joined cluster %s", id, c.pinned)
		case node.Current == folder:
			return nil
		case !slices.Contains(node.Superseded, folder):
			return fault.New(fault.ErrInvalid, "%.60q is not a superseded folder of node %d; those are %v", folder, id, node.Superseded)
		}
		// Every registration writes the node's record, so its version guards this too.
		if alive, err := s.get(child(c.paths.alive(c.pinned), id)); err != nil {
			return err
		} else if alive.exists {
			return fault.New(ErrIDInUse, "node %d is running on folder %s; stop it, or wait for its registration to expire", id, node.Current)
		}
		node.Folders = node.with(folder, stored.Revision)
		return s.commit(op{kind: opSet, path: path, data: encode(node), version: z.version})
	})
}
