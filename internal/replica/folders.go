package replica

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/services"
)

// goneSuffix marks a folder that is being deleted. No service's name has a dot.
const goneSuffix = ".gone"

// ringMark leads the ring in the name of a folder.
const ringMark = ".r"

// folderName adds the ring for a partition that the service did not begin with, since another
// may have had its id.
func folderName(s *topology.Service, partition int) string {
	if s.BeganWith(partition) {
		return firstFolderName(s, partition)
	}
	return fmt.Sprint(firstFolderName(s, partition), ringMark, s.Partitions[partition].Ring)
}

func firstFolderName(s *topology.Service, partition int) string {
	return fmt.Sprintf("%s-%d", s.Name, partition)
}

func newFolder(hostDir string, s *topology.Service, partition int) *recovery.Folder {
	name := folderName(s, partition)
	return recovery.NewFolder(filepath.Join(hostDir, name), fmt.Sprintf("%s, ring %d", name, s.Partitions[partition].Ring))
}

// Import makes a checkpoint at slot in the folder that a Host with this Dir gives a
// partition. fill is a Snapshot's Save, and first puts the files that it names in dir.
func Import(ctx context.Context, hostDir string, s *topology.Service, partition int, slot merge.Slot, fill func(state io.Writer, dir string) ([]services.File, error)) error {
	folder := newFolder(hostDir, s, partition)
	defer folder.Close()
	if err := fsutil.MkdirAll(folder.FilesDir()); err != nil {
		return err
	}
	at := recovery.Checkpoint{Position: merge.Position{Slot: slot, Ring: slices.Max(s.RingsOf(partition))}}
	_, err := folder.Save(ctx, at, imported(func(w io.Writer) ([]services.File, error) { return fill(w, folder.FilesDir()) }))
	return err
}

type imported func(io.Writer) ([]services.File, error)

func (f imported) Save(w io.Writer) ([]services.File, error) { return f(w) }
func (imported) Release()                                    {}

// Sweep deletes the folders of the replicas that the topology no longer gives this node.
// Each is renamed first, so that a crash leaves none half there. It must not overlap Update.
func (h *Host) Sweep() error {
	ended := endedFolders(h.cfg.Rings.Cluster(), h.cfg.Self)
	entries, err := os.ReadDir(h.cfg.Dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		if name := strings.TrimSuffix(entry.Name(), goneSuffix); name != entry.Name() {
			err = errors.Join(err, os.RemoveAll(filepath.Join(h.cfg.Dir, entry.Name())))
		} else if ended(name) {
			err = errors.Join(err, removeFolder(filepath.Join(h.cfg.Dir, name)))
		}
	}
	return err
}

// endedFolders returns a test for the folders of partitions that are on other nodes, or have been
// removed. It passes no name that the cluster does not know.
func endedFolders(c *topology.Cluster, self topology.NodeID) func(name string) bool {
	var names []string
	for _, s := range c.Services {
		for _, id := range s.IDs() {
			if !slices.Contains(s.Partitions[id].Replicas, self) {
				names = append(names, folderName(&s, id))
			}
		}
		for _, first := range s.FirstOwners().Members {
			if slices.Contains(c.Retired, topology.RingID(first.Ring)) {
				names = append(names, firstFolderName(&s, first.ID))
			}
		}
	}
	return func(name string) bool {
		return slices.Contains(names, name) || slices.ContainsFunc(c.Retired, func(ring topology.RingID) bool {
			return strings.HasSuffix(name, fmt.Sprint(ringMark, ring))
		})
	}
}

func removeFolder(dir string) error {
	gone := dir + goneSuffix
	if err := errors.Join(os.RemoveAll(gone), os.Rename(dir, gone), fsutil.SyncDir(filepath.Dir(dir))); err != nil {
		return err
	}
	return os.RemoveAll(gone)
}
