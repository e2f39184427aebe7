package backup

import (
	"context"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// maxPause bounds how long writes wait for a backup whose node has failed in the middle of seal.
const maxPause = 2 * time.Second

// seal reports whether it has made a cut one instant of real time. It needs feature level 2.
//
// Rings' clocks differ, so one could acknowledge a write above the cut while another still
// takes writes below it, and the archive would hold a state that never was. So the rings
// pause and skip to the cut. If, once all are there, none has decided a batch above it, then
// every write in the archive was sent before any that it lacks had been shown to anyone.
func (s *Service) seal(ctx context.Context, cluster *topology.Cluster, all []part, handles []handle, cut merge.Slot, margin time.Duration) (bool, error) {
	s.tellAll(ctx, cluster, call{op: opPause, number: uint64(cut)}, margin/2)
	defer s.tellAll(context.WithoutCancel(ctx), cluster, call{op: opResume, number: uint64(cut)}, maxPause)
	if err := each(all, func(i int) error {
		_, err := handles[i].call(ctx, opReach, 0)
		return err
	}); err != nil {
		return false, err
	}
	return allAgree(ctx, all, handles, opQuiet, 0)
}

// tellAll makes a call to every node, and waits a while for the answers. It ignores failures.
func (s *Service) tellAll(ctx context.Context, cluster *topology.Cluster, c call, wait time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, min(wait, maxPause/4))
	defer cancel()
	var calls sync.WaitGroup
	for _, id := range cluster.Nodes() {
		calls.Go(func() { _, _ = s.call(ctx, id, c) })
	}
	calls.Wait()
}

// reach returns once the part's rings have skipped to the cut.
func (s *source) reach(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.reachCut(ctx)
}

// reachCut is reach for a caller that holds s.mu.
func (s *source) reachCut(ctx context.Context) error {
	for _, r := range s.rings {
		if err := r.Reach(ctx, merge.Wait{Ring: r.ID(), Slot: s.cut}); err != nil {
			return err
		}
	}
	return nil
}

// quiet reports whether none of the part's rings had decided a batch above the cut before the call.
func (s *source) quiet(ctx context.Context) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range s.rings {
		if progress, err := r.Sync(ctx); err != nil || progress.Decided.DataSlot > s.cut {
			return false, err
		}
	}
	return true, nil
}
