package backup

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

const (
	// firstMargin is how far ahead of the rings the first cut lies, beyond the time that
	// asking them took. Each further attempt doubles it.
	firstMargin = 50 * time.Millisecond
	cutAttempts = 8
	maxCalls    = 32 // at once, for one archive
)

// archive writes a whole archive: it opens a stream of each part on some node, has them
// all agree on a cut, and copies them one after another.
func (s *Service) archive(ctx context.Context, w io.Writer) error {
	head := Head{ClusterID: s.cfg.ClusterID, Version: base.Version(), Cluster: s.cfg.Rings.Cluster().Raised(s.cfg.Level())}
	all := parts(head.Cluster)
	handles := make([]handle, len(all))
	ctx, cancel := context.WithCancel(ctx)
	var renewing sync.WaitGroup
	defer renewing.Wait()
	defer cancel()
	err := each(all, func(i int) (err error) {
		if handles[i], err = s.openAnywhere(ctx, head.Cluster, all[i]); err == nil {
			renewing.Go(func() { handles[i].keep(ctx) })
		}
		return err
	})
	if err != nil {
		return err
	}
	if head.Cut, err = s.chooseCut(ctx, head.Cluster, all, handles); err != nil {
		return err
	}
	head.Taken = time.Now()

	digest := sha256.New()
	hashed := io.MultiWriter(w, digest)
	if err := head.write(hashed); err != nil {
		return err
	}
	for i, h := range handles {
		if err := h.copyTo(ctx, hashed); err != nil {
			return fmt.Errorf("reading %v from node %d: %w", all[i], h.node, err)
		}
	}
	// A part may hold formats of any level that this node has heard of by now.
	if level := s.cfg.Level(); level > head.Cluster.Level.Number() {
		return fmt.Errorf("the cluster's feature level rose to %d during the backup; take it again", level)
	}
	s.cfg.Logger.Info("made a backup", "slot", head.Cut)
	return writeRecord(w, kindEnd, digest.Sum(nil))
}

// each calls f for every part at once, and returns the first error.
func each(all []part, f func(i int) error) error {
	var calls errgroup.Group
	calls.SetLimit(maxCalls)
	for i := range all {
		calls.Go(func() error {
			if err := f(i); err != nil {
				return fmt.Errorf("%v: %w", all[i], err)
			}
			return nil
		})
	}
	return calls.Wait()
}

// allAgree makes a call that returns a bool to every part, and reports whether all say true.
func allAgree(ctx context.Context, all []part, handles []handle, op op, number uint64) (bool, error) {
	answers := make([]bool, len(all))
	err := each(all, func(i int) error {
		reply, err := handles[i].call(ctx, op, number)
		r := wire.NewReader(reply)
		answers[i] = r.Bool()
		return cmp.Or(err, r.Close())
	})
	return err == nil && !slices.Contains(answers, false), err
}

// openAnywhere opens a part on the first node that can serve it, starting with this one.
func (s *Service) openAnywhere(ctx context.Context, cluster *topology.Cluster, p part) (handle, error) {
	nodes, _ := p.layout(cluster)
	first := max(slices.Index(nodes, s.cfg.Self), 0)
	var causes []string
	for _, id := range slices.Concat(nodes[first:], nodes[:first]) {
		key, err := s.call(ctx, id, call{op: opOpen, part: p})
		if err == nil {
			return handle{s, id, string(key)}, nil
		}
		causes = append(causes, err.Error())
	}
	return handle{}, fmt.Errorf("none of nodes %v can serve it: %s", nodes, strings.Join(slices.Compact(causes), "; "))
}

// keep renews a stream's lease until ctx ends, and then ends the stream. It ignores
// failures: a read reports a stream that is gone, and one that is not ended expires.
func (h handle) keep(ctx context.Context) {
	for base.Sleep(ctx, h.via.cfg.Lease/8) == nil {
		_, _ = h.call(ctx, opRenew, 0)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_, _ = h.call(ctx, opEnd, 0)
}

// chooseCut picks a slot above all that has been decided, and that every part is told of
// before it gets there. It returns when the rings' clocks should have reached it, so that
// one backup after another does not drive them on.
func (s *Service) chooseCut(ctx context.Context, cluster *topology.Cluster, all []part, handles []handle) (merge.Slot, error) {
	var lead time.Duration
	for _, r := range cluster.Rings {
		lead = max(lead, r.Lead)
	}
	for attempt := range cutAttempts {
		began, clocks := time.Now(), make([]merge.Slot, len(all))
		clock := func(i int) error {
			reply, err := handles[i].call(ctx, opClock, 0)
			r := wire.NewReader(reply)
			clocks[i] = merge.Slot(r.Uint())
			return cmp.Or(err, r.Close())
		}
		// The first group keeps the subscriptions. It goes last, so that no other group
		// takes one to have consumed more than that says.
		if err := each(all[1:], func(i int) error { return clock(i + 1) }); err != nil {
			return 0, err
		}
		if err := each(all[:1], clock); err != nil {
			return 0, err
		}
		margin, m := (firstMargin+2*time.Since(began))<<attempt, merge.Slot(cluster.Merge.M)
		cut := ((slices.Max(clocks)+merge.Slots(cluster.Merge.Lambda, margin))/m+2)*m - 1
		due := time.Now().Add(margin + lead)
		good, err := allAgree(ctx, all, handles, opCut, uint64(cut))
		if good && len(all) > 1 && cluster.Level >= topology.Level2 {
			good, err = s.seal(ctx, cluster, all, handles, cut, margin)
		}
		if err != nil {
			return 0, err
		}
		if good {
			return cut, base.Sleep(ctx, min(time.Until(due), callTimeout))
		}
	}
	return 0, errors.New("the rings outran every cut that was tried; is the merge's lambda below their rate of batches?")
}
