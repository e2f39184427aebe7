package replica

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/mrpd/mrpd/internal/fsutil"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/topology"
)

// goneSuffix marks a folder that is being deleted. No service's name has a dot.
const goneSuffix = ".gone"

// Durable reports whether the replica could restart from its own checkpoint and what is
// left of the rings' logs.
func (s *Status) Durable() bool {
	return s.Checkpoint.Hash != "" && !slices.ContainsFunc(s.TrimPoints, func(trimmed RingSlot) bool {
		return slices.ContainsFunc(s.CheckpointTuple, func(held RingSlot) bool { return held.Ring == trimmed.Ring && held.Slot < trimmed.Slot })
	})
}

// Covered is recovery.Trimmer's, for this node's acceptor of a ring and the revision in force.
func (h *Host) Covered(ring topology.RingID) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.trimmers[ring].Covered(h.cfg.Rings.Cluster())
}

// Checkpoint has a replica take a checkpoint out of turn, if it is serving and is not
// already at one. It never blocks.
func (h *Host) Checkpoint(service string, partition int) {
	if r := h.runner(service, partition); r != nil {
		r.post((*Core).CheckpointNow)
	}
}

// CheckpointNow is Host.Checkpoint for one replica.
func (c *Core) CheckpointNow() {
	idle := c.job == NoJob && c.schedule.cut.Kind == NoJob && c.schedule.err == nil
	if c.phase == recovery.Serving && idle && (!c.durable.Exists() || c.durable.Position != c.at) {
		c.cutNow()
	}
}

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

func folderName(service string, partition int) string {
	return fmt.Sprintf("%s-%d", service, partition)
}
