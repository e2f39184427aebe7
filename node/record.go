package node

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"

	"github.com/mrpd/mrpd/internal/fsutil"
	"github.com/mrpd/mrpd/internal/registry"
	"github.com/mrpd/mrpd/internal/store"
	"github.com/mrpd/mrpd/internal/topology"
	"github.com/mrpd/mrpd/internal/wire"
)

const (
	recordName   = "cluster"
	recordFormat = 1
)

// A record is a node's own copy of what the registry holds, so that it can
// restart while ZooKeeper is down. On disk it is JSON, then a CRC-32C of that.
type record struct {
	Format    int                                 `json:"format"`
	ClusterID string                              `json:"cluster_id"`
	Revision  uint64                              `json:"revision"`
	File      string                              `json:"file"` // the canonical cluster file
	Members   map[topology.NodeID]registry.Member `json:"members"`

	cluster *topology.Cluster
}

// loadRecord returns nil if the folder has no record.
func loadRecord(folder *store.Folder) (*record, error) {
	path := filepath.Join(folder.Dir(), recordName)
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	rec := new(record)
	if err == nil {
		data, err = wire.Unseal(data)
	}
	if err == nil {
		err = json.Unmarshal(data, rec)
	}
	switch {
	case err != nil:
	case rec.Format != recordFormat:
		err = fmt.Errorf("it has format %d, and this mrpd reads format %d", rec.Format, recordFormat)
	case rec.ClusterID != folder.Identity().ClusterID:
		err = fmt.Errorf("it is of cluster %s, but the folder is of cluster %s", rec.ClusterID, folder.Identity().ClusterID)
	default:
		rec.cluster, err = topology.Parse(path, []byte(rec.File))
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return rec, nil
}

// update takes what is news from view, and reports whether there was any.
func (r *record) update(view registry.View) (changed bool) {
	if view.Revision > r.Revision {
		r.Revision, r.File, r.cluster, changed = view.Revision, string(view.Cluster.Marshal()), view.Cluster, true
	}
	members := map[topology.NodeID]registry.Member{}
	maps.Copy(members, r.Members)
	maps.Copy(members, view.Members)
	changed = changed || !maps.Equal(members, r.Members)
	r.Members = members
	return changed
}

func (r *record) save(folder *store.Folder) error {
	r.Format = recordFormat
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return fsutil.WriteFile(filepath.Join(folder.Dir(), recordName), wire.Seal(data))
}
