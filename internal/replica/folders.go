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

func folderName(service string, partition int) string {
	return fmt.Sprintf("%s-%d", service, partition)
}

func newFolder(hostDir string, s *topology.Service, partition int) *recovery.Folder {
	name := folderName(s.Name, partition)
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
	var folders []string
	for _, service := range h.cfg.Rings.Cluster().Services {
		for i, part := range service.Partitions {
			if !slices.Contains(part.Replicas, h.cfg.Self) {
				folders = append(folders, folderName(service.Name, i))
			}
		}
	}
	entries, err := os.ReadDir(h.cfg.Dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		if name := strings.TrimSuffix(entry.Name(), goneSuffix); name != entry.Name() {
			err = errors.Join(err, os.RemoveAll(filepath.Join(h.cfg.Dir, entry.Name())))
		} else if slices.Contains(folders, name) {
			err = errors.Join(err, removeFolder(filepath.Join(h.cfg.Dir, name)))
		}
	}
	return err
}

func removeFolder(dir string) error {
	gone := dir + goneSuffix
	if err := errors.Join(os.RemoveAll(gone), os.Rename(dir, gone), fsutil.SyncDir(filepath.Dir(dir))); err != nil {
		return err
	}
	return os.RemoveAll(gone)
}
