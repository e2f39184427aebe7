package replica

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/replica/executor"
	"github.com/mrpd/mrpd/services"
)

// ErrPassed means that a replica has applied batches beyond the slot asked for.
var ErrPassed = errors.New("the replica has passed that slot")

// A Capture is a replica's state at a chosen slot, for a backup. It has no sessions,
// which mean nothing to another cluster. Its methods are for one goroutine.
type Capture struct {
	runner *runner
	at     merge.Position
	done   chan struct{}                     // closed once it is taken or dropped
	ready  atomic.Pointer[services.Snapshot] // whoever swaps it out sees to its release
	view   *services.Snapshot                // swapped out by Save
	image  *executor.Image                   // that it was taken of, or nil until then; the Core's

	generation uint64 // set before done is closed
}

// Capture has this node's replica take a snapshot when it has applied the batches at
// or below slot, the last of a round of the merge. It does not ask the rings to get
// there. The caller must call Close.
func (h *Host) Capture(ctx context.Context, service string, partition int, slot merge.Slot) (*Capture, error) {
	if err := h.Serves(service, partition); err != nil {
		return nil, err
	}
	r := h.runner(service, partition)
	if r == nil {
		return nil, h.stopping()
	}
	k, armed := &Capture{runner: r, done: make(chan struct{})}, make(chan error, 1)
	r.post(func(c *Core) {
		// A new shared ring that waited for the next tick would drop the capture.
		c.SetCluster(h.cfg.Rings.Cluster())
		armed <- c.addCapture(k, slot)
	})
	var err error
	select {
	case err = <-armed:
	case <-r.ctx.Done():
		err = h.stopping()
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		k.Close()
		return nil, err
	}
	return k, nil
}

// Save waits for the snapshot and writes it as a checkpoint's state. It is called once.
func (k *Capture) Save(ctx context.Context, w io.Writer) ([]services.File, error) {
	r := k.runner
	check := time.Tick(TickEvery)
	for waiting := true; waiting; {
		select {
		case <-k.done:
			waiting = false
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-check:
			if err := r.host.Serves(r.service, r.partition); err != nil {
				return nil, err
			}
		}
	}
	if k.view = k.ready.Swap(nil); k.view == nil {
		return nil, errDisturbed
	}
	return (*k.view).Save(w)
}

// Generation returns that of the list of partitions that the snapshot goes by. Save must have succeeded.
func (k *Capture) Generation() uint64 { return k.generation }

// Open opens a file that Save named. A replica that recovers meanwhile may replace its
// files, so the caller must compare the checksum.
func (k *Capture) Open(f services.File) (*os.File, error) {
	return os.OpenInRoot(k.runner.place.Dir, f.Name)
}

// Close gives the snapshot up.
func (k *Capture) Close() {
	view := k.view
	k.view = nil
	k.runner.post(func(c *Core) {
		c.captures = slices.DeleteFunc(c.captures, func(other *Capture) bool { return other == k })
		// A replica may begin to recover and then go on with the same machine. Once that is
		// closed its snapshots are too, and a release could delete the files of the next.
		if view = cmp.Or(view, k.ready.Swap(nil)); view != nil && k.image == c.executor.Image() {
			(*view).Release()
		}
	})
}

var errDisturbed = fault.New(fault.ErrUnavailable, "the replica has stopped or begun to recover")

func (c *Core) addCapture(k *Capture, slot merge.Slot) error {
	begun := c.executor.Position()
	if c.executor.InBatch() {
		begun, _ = c.executor.Next()
	}
	k.at = c.layout.endOf(slot)
	switch {
	case c.feed == nil:
		return unavailable(c.problem())
	case c.layout.Compare(begun, k.at) > 0:
		return ErrPassed
	}
	c.captures = append(c.captures, k)
	return nil
}

type captures []*Capture

// take takes those whose positions the image has reached.
func (all captures) take(x *executor.Executor, reached func(merge.Position) bool) error {
	for _, k := range all {
		if k.image != nil || !reached(k.at) {
			continue
		}
		snapshot, err := x.Snapshot(false)
		if err != nil {
			return err
		}
		k.ready.Store(&snapshot)
		k.image, k.generation = x.Image(), x.Table().Generation
		close(k.done)
	}
	return nil
}

// drop is called while the machine is still open.
func (all *captures) drop() {
	for _, k := range *all {
		if k.image == nil {
			close(k.done)
		} else if view := k.ready.Swap(nil); view != nil {
			(*view).Release()
		}
	}
	*all = nil
}
