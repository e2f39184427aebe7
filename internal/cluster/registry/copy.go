package registry

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"

	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// CopyName is the name of a Copy's file in a node's data folder.
const CopyName = "cluster"

// A Copy is a node's own record of what the registry holds. From it the node can
// restart while ZooKeeper is down, and a lost ZooKeeper can be rebuilt. On disk it
// is JSON, then a CRC-32C of that. Its maps are replaced, never changed.
type Copy struct {
	Format    int                         `json:"format"` // the feature level
	Node      topology.NodeID             `json:"node"`   // that keeps it
	Folder    string                      `json:"folder"` // in which
	ClusterID string                      `json:"cluster_id"`
	Revision  uint64                      `json:"revision"`
	File      string                      `json:"file"` // the canonical cluster file
	Members   map[topology.NodeID]Member  `json:"members"`
	Folders   map[topology.NodeID]Folders `json:"folders"`

	Cluster *topology.Cluster `json:"-"` // File, parsed
}

// ReadCopy reads the file at path.
func ReadCopy(path string) (*Copy, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	c, err := decodeCopy(data)
	if err != nil {
		return nil, fmt.Errorf("%s is not a usable record of a cluster: %w", path, err)
	}
	return c, nil
}

func decodeCopy(data []byte) (*Copy, error) {
	c := new(Copy)
	data, err := wire.Unseal(data)
	if err == nil {
		err = json.Unmarshal(data, c) // fills in Format even if the rest has another shape
	}
	switch {
	case c.Format > int(topology.NewestLevel):
		err = fmt.Errorf("it is at feature level %d, and this mrpd serves up to level %d: %w", c.Format, topology.NewestLevel, wire.ErrNewerFormat)
	case err != nil:
	case c.Format < 1 || !clusterIDPattern.MatchString(c.ClusterID) || c.Revision == 0:
		err = errors.New("a field is missing or wrong")
	default:
		c.Cluster, err = topology.Parse("its topology", []byte(c.File))
	}
	return c, err
}

// Update takes what is news from view, and reports whether there was any. The feature
// level never falls, even if the registry has been rebuilt from records that predate it.
func (c *Copy) Update(view View) (changed bool) {
	was := *c
	if view.Revision > c.Revision {
		c.Revision = view.Revision
		c.setCluster(view.Cluster)
		if was.Cluster != nil {
			c.raise(was.Cluster.Level)
		}
	}
	c.Members, c.Folders = overlay(c.Members, view.Members), overlay(c.Folders, view.Folders)
	for id, known := range was.Folders {
		if known.Changes > c.Folders[id].Changes { // the registry has been restored from a backup
			c.Folders[id] = known
		}
	}
	return c.Revision != was.Revision || !maps.Equal(c.Members, was.Members) || !reflect.DeepEqual(c.Folders, was.Folders)
}

func (c *Copy) setCluster(cluster *topology.Cluster) {
	c.File, c.Cluster = string(cluster.Marshal()), cluster
}

func (c *Copy) raise(level topology.Level) {
	if level > c.Cluster.Level.Number() {
		c.setCluster(c.Cluster.Raised(level))
	}
}

func overlay[V any](old, news map[topology.NodeID]V) map[topology.NodeID]V {
	both := map[topology.NodeID]V{}
	maps.Copy(both, old)
	maps.Copy(both, news)
	return both
}

// Save replaces the file in a data folder, atomically and durably.
func (c *Copy) Save(dir string) error {
	c.Format = int(c.Cluster.Level.Number())
	data, err := json.Marshal(c)
	if err != nil {
		return err
	}
	return fsutil.WriteFile(filepath.Join(dir, CopyName), wire.Seal(data))
}
