package node

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"path/filepath"

	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/store"
)

// A record is a node's own copy of what the registry holds.
type record = registry.Copy

// loadRecord returns nil if the folder has no record.
func loadRecord(folder *store.Folder) (*record, error) {
	path := filepath.Join(folder.Dir(), registry.CopyName)
	rec, err := registry.ReadCopy(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, nil
	case err == nil && rec.ClusterID != folder.Identity().ClusterID:
		return nil, fmt.Errorf("%s is of cluster %s, but the folder is of cluster %s", path, rec.ClusterID, folder.Identity().ClusterID)
	}
	return rec, err
}

// saveRecord comes before the node acts on rec, so the folder is at rec's feature level
// before any ring is.
func (n *Node) saveRecord(rec *record) error {
	if err := n.folder.Raise(rec.Cluster.Level); err != nil {
		return err
	}
	rec.Node, rec.Folder = n.id, n.folder.Identity().Folder
	return rec.Save(n.folder.Dir())
}

// joinedAt returns a revision no earlier than the one at which this folder joined.
func (n *Node) joinedAt(rec *record) uint64 {
	if f := rec.Folders[n.id]; f.Current == n.folder.Identity().Folder {
		return f.Joined
	}
	return math.MaxUint64
}
