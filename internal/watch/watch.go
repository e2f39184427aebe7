// Package watch serves watches on the store from its partitions' history.
//
// A node has one Hub. While a partition is watched, the hub follows it once, on any node's
// replica, and keeps a window of its latest changes. A watcher holds no changes, only a
// Cursor. It is served from the windows up to the revision through which all its partitions
// are complete, or reads their history itself if the windows have moved on. When keys change
// partitions, it goes on from its Cursor at their new owners.
//
// Core makes every decision, and has no I/O, goroutine or clock, so the simulator runs it too.
package watch

import (
	"encoding/base64"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// A Spec says what to watch.
type Spec struct {
	Keys storecmd.Span
	// From is where to start. The zero Cursor is now: after every write that has been
	// acknowledged, and before any that begins once the first Update has been given.
	From Cursor
	// Previous asks for the entry that each change replaced. Without it, a change may
	// have that entry or not.
	Previous bool
}

// SpecOf returns the Spec, from now, of what a storecmd.Changes command names. It fails if that
// is not valid, or the cluster's feature level is too low.
func SpecOf(l command.Layout, changes storecmd.Command) (Spec, error) {
	if err := l.Level.Require(topology.Level2, "a watch"); err != nil {
		return Spec{}, err
	}
	changes.PerPartition = true // revisions order the partitions' changes, with a shared ring or not
	_, err := changes.Plan(l)
	return Spec{Keys: changes.Range().Span(), Previous: changes.Previous}, err
}

// A Cursor is a place in a watch. It is valid on any node, for the same keys.
type Cursor struct {
	Revision uint64 // the first that has not been given whole
	Skip     int    // how many of its changes have been given
	// Lineage names the cluster, and the histories of the rings, that the changes so far
	// came from. It is zero for a revision that a user has chosen.
	Lineage uint64
}

const cursorFormat = 1

// String returns the cursor as clients hold it.
//
//	base64url of: format (1) | revision | skip | lineage | CRC-32C
func (c Cursor) String() string {
	return base64.RawURLEncoding.EncodeToString(wire.Seal(wire.AppendUints(nil, cursorFormat, c.Revision, uint64(c.Skip), c.Lineage)))
}

// ParseCursor undoes String. Its error is a fault.ErrInvalid.
func ParseCursor(text string) (Cursor, error) {
	b, err := base64.RawURLEncoding.DecodeString(text)
	if err == nil {
		b, err = wire.Unseal(b)
	}
	r := wire.NewReader(b)
	format, c := r.Uint(), Cursor{Revision: r.Uint(), Skip: int(r.Uint32()), Lineage: r.Uint()}
	if err != nil || r.Close() != nil || format != cursorFormat || c.Revision == 0 {
		return Cursor{}, fault.New(fault.ErrInvalid, "%.70q is not the cursor of a watch", text)
	}
	return c, nil
}

// An Update is what comes next for some watchers of one Stream. Those that watch the same
// keys from the same place share one. A watcher's first says that it has started.
type Update struct {
	IDs []uint64
	// Changes are in revision order, and must not be modified. They are whole revisions,
	// unless one revision is larger than a page: Next.Skip is then above zero until the
	// Update that ends it. With no Changes, an Update is progress.
	Changes []*storecmd.Change
	// Previous is that of their Spec.
	Previous bool
	Next     Cursor
	// Err ends the watchers. It is fault.ErrCompacted if they cannot go on. After any other
	// they may start again, on any node, from their last cursor.
	Err error
}

// Size returns about how many bytes a change takes in memory, and in a reply.
func Size(c *storecmd.Change, previous bool) int {
	const overhead = 96
	size := overhead + len(c.Key) + len(c.Value)
	if previous && c.Previous != nil {
		size += overhead + len(c.Key) + len(c.Previous.Value)
	}
	return size
}
