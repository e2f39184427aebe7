package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/store"
	"github.com/mrpd/mrpd/internal/subscription"
	"github.com/mrpd/mrpd/services"
)

// writeBytes is about how much of a log one commit holds.
const writeBytes = 4 << 20

// Layout returns the topology of a cluster restored from the archive: wanted, if that
// can hold it, or the archive's own if wanted is nil. Either way it has the archive's
// feature level, so that any binary that could run the first cluster can run this one. What
// wanted sets beyond that level is left out.
func (c *Contents) Layout(wanted *topology.Cluster) (*topology.Cluster, error) {
	if wanted == nil {
		return c.withMoves(c.Cluster.Stateless().Raised(c.Cluster.Level)), nil
	}
	var errs []error
	refuse := func(format string, args ...any) { errs = append(errs, fmt.Errorf("  "+format, args...)) }
	if was := c.Cluster.Merge; was.M != wanted.Merge.M || was.Lambda != wanted.Merge.Lambda {
		refuse("merge must have m: %d and lambda: %d", was.M, was.Lambda)
	}
	if was := c.Cluster.Limits.Message; wanted.Limits.Message < was {
		refuse("the message limit must be at least %d bytes", was)
	}
	for _, g := range c.Groups {
		if r := wanted.Ring(g.ID); r == nil || r.Service != "" {
			refuse("ring %d must be a plain group", g.ID)
		} else if len(g.Subscriptions) > 0 && subscription.Home(wanted) != g.ID {
			refuse("group %d keeps the subscriptions, so it must stay the lowest", g.ID)
		}
	}
	sameKeys := func(a, b topology.Partition) bool {
		return a.From == b.From && slices.Equal(slices.Sorted(slices.Values(a.Logs)), slices.Sorted(slices.Values(b.Logs)))
	}
	for _, was := range c.Cluster.Services {
		switch s := wanted.Service(was.Name); {
		case s == nil || s.Range != was.Range || was.Generation == 0 && !slices.EqualFunc(s.Partitions, was.Partitions, sameKeys):
			refuse("service %s must have the same partitioning, into %d", was.Name, len(was.IDs()))
		case was.Generation > 0 && !sameRings(s, &was):
			refuse("the partitions of %s have changed before, so it must keep rings %v, each with its use and its from", was.Name, was.Rings())
		}
	}
	if len(errs) > 0 {
		return nil, fmt.Errorf("the cluster file cannot hold this archive:\n%w", errors.Join(errs...))
	}
	return c.withMoves(wanted.Within(c.Cluster.Level).Raised(c.Cluster.Level)), nil
}

// sameRings reports whether s can take the images of was, which know partitions by their rings.
func sameRings(s, was *topology.Service) bool {
	return s.SharedRing == was.SharedRing && slices.Equal(s.Rings(), was.Rings()) && !slices.ContainsFunc(was.Keepers(), func(id int) bool {
		return s.Partitions[s.IDOf(was.Partitions[id].Ring)].From != was.Partitions[id].From
	})
}

// withMoves gives layout what the images' tables of owners rest on. So a move that was under way
// at the cut goes on in the restored cluster. Retired rings stay so, since those tables may name them.
func (c *Contents) withMoves(layout *topology.Cluster) *topology.Cluster {
	aligned := c.Cluster.Aligned(layout)
	for _, was := range c.Cluster.Services {
		s := layout.Service(was.Name)
		if was.Generation > 0 {
			s.Partitions = aligned.Service(was.Name).Partitions
			s.KeepPartitions(&was)
			layout.Retired = slices.DeleteFunc(slices.Clone(c.Cluster.Retired), func(id topology.RingID) bool { return layout.Ring(id) != nil })
		} else if slices.Equal(s.Rings(), was.Rings()) {
			s.StoredLanes = was.StoredLanes
		}
	}
	return layout
}

// A Target is one node of a restored cluster. Its nodes must agree on the first three fields.
type Target struct {
	ClusterID string
	Cluster   *topology.Cluster // from Layout
	Time      time.Time         // when the restore began; time stamps are moved to it, for builds that expire by them

	Node       topology.NodeID
	Disk       func(name string) (*store.Disk, error) // the caller closes them
	ReplicaDir string                                 // the node's replica.Config.Dir
}

// Fill reads the archive again, and writes a node's share of it. It may be repeated after
// any failure, as long as the node has not run.
func (c *Contents) Fill(ctx context.Context, archive io.Reader, t Target) error {
	again, err := walk(archive, func(r *reader, p part) (bool, error) {
		switch nodes, _ := p.layout(t.Cluster); {
		case !slices.Contains(nodes, t.Node):
			return false, nil
		case p.group != 0:
			return true, t.group(ctx, r, p)
		}
		return true, t.partition(ctx, r, p)
	})
	if err != nil {
		return err
	}
	if again.Digest != c.Digest {
		return errors.New("the archive has changed since it was checked")
	}
	// The other rings start with no messages, above the cut.
	for _, spec := range t.Cluster.Rings {
		g := paxos.NewGenesis(0, 0, paxos.Names{})
		switch was := c.Cluster.Ring(spec.ID); {
		case !spec.IsAcceptor(t.Node) || spec.Service == "" && was != nil && was.Service == "":
			continue
		case c.Cluster.Service(spec.Service) != nil:
			// As if trimmed, so that a replica without the checkpoint cannot start empty.
			g = paxos.NewGenesis(1, c.Cut, paxos.Names{})
		}
		g.Add(c.Cut+1, millis(t.Time))
		if err := t.log(ctx, spec.ID, func(write func(paxos.Write) error) error { return write(g.Flush()) }); err != nil {
			return err
		}
	}
	return nil
}

func (t *Target) log(ctx context.Context, id topology.RingID, fill func(write func(paxos.Write) error) error) error {
	spec := t.Cluster.Ring(id)
	disk, err := t.Disk(spec.Disk)
	if err != nil {
		return err
	}
	return disk.Import(ctx, id, spec.Storage, fill)
}

func (t *Target) group(ctx context.Context, r *reader, p part) error {
	base, now, taken := r.groupStart(p), millis(t.Time), millis(r.Taken)
	names := r.names(p, t.ClusterID)
	if r.err != nil {
		return r.err
	}
	return t.log(ctx, p.group, func(write func(paxos.Write) error) error {
		g := paxos.NewGenesis(base.seq, base.slot, names)
		r.batches(p, base, names, func(b batch) error {
			age := taken - min(b.time, taken)
			if g.Add(b.slot, now-min(age, now), b.messages...); g.Size() < writeBytes {
				return nil
			}
			return write(g.Flush())
		})
		if r.err != nil {
			return r.err
		}
		g.Add(r.Cut+1, now)
		return write(g.Flush())
	})
}

func (t *Target) partition(ctx context.Context, r *reader, p part) error {
	return replica.Import(ctx, t.ReplicaDir, t.Cluster.Service(p.service), p.partition, r.Cut, func(state io.Writer, dir string) ([]services.File, error) {
		root, err := os.OpenRoot(dir)
		if err != nil {
			return nil, err
		}
		defer root.Close()
		files := r.partition(p, state, func(name string, fill func(io.Writer) error) error {
			f, err := root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
			if err != nil {
				return err
			}
			return errors.Join(fill(f), f.Sync(), f.Close())
		})
		return files, errors.Join(r.err, fsutil.SyncDir(dir))
	})
}
