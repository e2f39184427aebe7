package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/cluster/backup"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/internal/store"
)

// restoreWait bounds each of a restore's calls to ZooKeeper.
const restoreWait = 30 * time.Second

// RestoreConfig says what Restore makes.
type RestoreConfig struct {
	// Archive holds what client.Backup gave. It is read more than once.
	Archive io.ReaderAt
	// File is the path of a cluster file to use in place of the archive's. It may name
	// other nodes, and must have the archive's groups, services and partitioning. A setting
	// beyond the archive's feature level is left out, with a warning to slog.Default.
	File string

	// These are as in Config. Without ZooKeeper and ID, Dir is a DevConfig's, and gets
	// every node and no Disks.
	ID              uint32
	ZooKeeper       string
	ZooKeeperAccess ZooKeeperAccess
	Dir             string
	Disks           map[string]string
	Engine          string
}

func (cfg *RestoreConfig) dev() bool { return cfg.ZooKeeper == "" && cfg.ID == 0 }

func (cfg *RestoreConfig) check() error {
	own := Config{ID: cfg.ID, Dir: cfg.Dir, Disks: cfg.Disks, Engine: cfg.Engine}
	switch {
	case cfg.Archive == nil:
		return invalid("a restore needs an archive")
	case cfg.dev() && len(cfg.Disks) > 0:
		return invalid("a cluster in one process keeps everything in its folder, so it cannot be restored onto other disks")
	case cfg.dev():
		own.ID = 1
	case cfg.ZooKeeper == "":
		return errNoZooKeeper
	}
	return own.check()
}

// Restored is what Restore has made.
type Restored struct {
	ClusterID string
	Pending   []uint32 // the nodes that have yet to be restored
}

// Restore fills an empty data folder from a backup, having verified all of it. The first
// call for a ZooKeeper root creates a cluster there, under a new identity; call it for
// each node. After an interruption, call it again in the same way. A value that cfg cannot
// have is client.ErrInvalid.
func Restore(ctx context.Context, cfg RestoreConfig) (Restored, error) {
	if err := cfg.check(); err != nil {
		return Restored{}, err
	}
	r := &restorer{RestoreConfig: cfg}
	err := r.plan(ctx)
	switch {
	case errors.Is(err, fault.ErrInvalid):
		err = errors.New(err.Error()) // the fault is in a file, not in cfg
	case err != nil:
	case cfg.dev():
		err = r.restoreDev(ctx)
	default:
		err = r.restoreNode(ctx)
	}
	if err != nil {
		return Restored{}, err
	}
	return Restored{r.state.ClusterID, thriftio.IDs[uint32](r.state.Pending)}, nil
}

type restorer struct {
	RestoreConfig
	contents *backup.Contents
	cluster  *topology.Cluster
	registry registry.Registry
	state    registry.Restoration
}

func (r *restorer) plan(ctx context.Context) (err error) {
	var file *topology.Cluster
	if r.File != "" {
		if file, err = topology.Load(r.File); err != nil {
			return err
		}
	}
	if r.contents, err = backup.Check(r.archive(ctx)); err != nil {
		return err
	}
	if r.cluster, err = r.contents.Layout(file); err != nil || file == nil {
		return err
	}
	for _, d := range file.Within(r.cluster.Level).Differences(file) {
		slog.Warn("a setting is left out until `mrpd cluster upgrade`; apply the file then", "section", d.Section, "key", d.Key)
	}
	return nil
}

func (r *restorer) archive(ctx context.Context) io.Reader {
	return contextReader{ctx, io.NewSectionReader(r.Archive, 0, math.MaxInt64)}
}

type contextReader struct {
	ctx context.Context
	io.Reader
}

func (r contextReader) Read(p []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	return r.Reader.Read(p)
}

// begin creates the cluster in the registry, or learns how far its restore has got.
func (r *restorer) begin(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, restoreWait)
	defer cancel()
	r.state, err = r.registry.Restore(ctx, r.cluster, r.contents.Digest)
	return err
}

func (r *restorer) notEmpty() error {
	return fmt.Errorf("the folder %q is not empty; name an empty one, or move this one away", r.Dir)
}

// listing returns the names in Dir, but for what a file system puts there.
func (r *restorer) listing() (names []string, _ error) {
	entries, err := os.ReadDir(r.Dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, e := range entries {
		if e.Name() != "lost+found" {
			names = append(names, e.Name())
		}
	}
	return names, nil
}

func (r *restorer) restoreDev(ctx context.Context) (err error) {
	unlock, err := fsutil.LockDir(r.Dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, unlock()) }()
	names, err := r.listing()
	if err != nil {
		return err
	} else if len(names) > 0 && !slices.Contains(names, registryName) {
		return r.notEmpty()
	}
	local, err := registry.NewLocal(filepath.Join(r.Dir, registryName))
	if err != nil {
		return err
	}
	r.registry = local.Open()
	defer func() { err = errors.Join(err, r.registry.Close()) }()
	if len(names) > 1 && r.registry.View().Cluster == nil {
		return r.notEmpty()
	}
	// Only a restore of this archive that was interrupted may have left anything.
	if err := r.begin(ctx); errors.Is(err, registry.ErrWrongCluster) || err == nil && len(r.state.Pending) == 0 {
		return r.notEmpty()
	} else if err != nil {
		return err
	}
	for _, id := range r.state.Pending {
		folder, err := store.OpenFolder(devFolder(r.Dir, id), id)
		if err != nil {
			return err
		}
		if err := errors.Join(r.fill(ctx, folder), folder.Close()); err != nil {
			return err
		}
	}
	return nil
}

func (r *restorer) restoreNode(ctx context.Context) (err error) {
	id := topology.NodeID(r.ID)
	if nodes := r.cluster.Nodes(); !slices.Contains(nodes, id) {
		return fmt.Errorf("the cluster has no node %d; its nodes are %v", id, nodes)
	}
	names, err := r.listing()
	if err != nil {
		return err
	} else if slices.Contains(names, registry.CopyName) { // a node has run on it
		return r.notEmpty()
	}
	folder, err := store.OpenFolder(r.Dir, id)
	if err != nil {
		if len(names) > 0 {
			err = fmt.Errorf("%w\n%w", r.notEmpty(), err)
		}
		return err
	}
	defer func() { err = errors.Join(err, folder.Close()) }()
	// A folder that is bound pins the registry, which then creates nothing.
	bound := folder.Identity().ClusterID
	if r.registry, err = registry.OpenZooKeeper(r.ZooKeeper, registry.Options{ClusterID: bound, Access: r.ZooKeeperAccess}); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.registry.Close()) }()
	if err := r.begin(ctx); errors.Is(err, registry.ErrWrongCluster) && bound != "" {
		return r.notEmpty()
	} else if err != nil {
		return err
	}
	return r.fill(ctx, folder)
}

// fill restores one node, unless that is done. Until the registry has heard of its folder,
// the node has no more standing than one with an empty folder.
func (r *restorer) fill(ctx context.Context, folder *store.Folder) error {
	self := folder.Identity()
	if slices.Contains(r.state.Pending, self.Node) {
		if err := folder.Bind(r.state.ClusterID, false); err != nil {
			return err
		}
		if err := folder.Raise(r.cluster.Level); err != nil {
			return err
		}
		if err := r.write(ctx, folder); err != nil {
			return fmt.Errorf("restoring node %d: %w", self.Node, err)
		}
	}
	wait, cancel := context.WithTimeout(ctx, restoreWait)
	defer cancel()
	if err := r.registry.Restored(wait, self.Node, self.Folder); err != nil {
		return err
	}
	return r.begin(ctx)
}

func (r *restorer) write(ctx context.Context, folder *store.Folder) error {
	disks := map[string]*store.Disk{}
	err := r.contents.Fill(ctx, r.archive(ctx), backup.Target{
		ClusterID: r.state.ClusterID, Cluster: r.cluster, Time: r.state.Began,
		Node: folder.Identity().Node, ReplicaDir: filepath.Join(folder.Dir(), replicasName),
		Disk: func(name string) (*store.Disk, error) {
			if disks[name] == nil {
				d, err := store.OpenDisk(folder, name, store.Options{Dir: r.Disks[name], Engine: store.Engine(r.Engine), Logger: slog.New(slog.DiscardHandler)})
				if err != nil {
					return nil, err
				}
				disks[name] = d
			}
			return disks[name], nil
		},
	})
	for _, d := range disks {
		err = cmp.Or(err, d.Close())
	}
	return err
}
