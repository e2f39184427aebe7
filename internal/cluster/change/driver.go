package change

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

const (
	pollEvery = 25 * time.Millisecond
	quietWait = time.Second // a shorter wait is not worth a word
	maxWaits  = 8           // named at once
)

// ErrOvertaken means that someone has given the cluster another target meanwhile.
var ErrOvertaken = errors.New("overtaken by another change")

// A Driver carries out one operation on a cluster, in the caller's goroutine.
type Driver struct {
	Registry registry.Registry
	Patience time.Duration     // for each answer from the registry
	Progress func(line string) // told of each step, and of each lasting wait

	waits, told []string
	since       time.Time         // when waits last changed
	gauges      map[string]*gauge // by service
	due         time.Time         // when the step after revision dueAfter was first seen with nothing to wait for
	dueAfter    uint64
}

// Survey returns the cluster as it is now.
func (d *Driver) Survey(ctx context.Context) (*registry.Survey, error) {
	ctx, cancel := context.WithTimeout(ctx, d.Patience)
	defer cancel()
	s, err := d.Registry.Survey(ctx)
	return &s, err
}

// repeat runs step on one survey after another, until it is done or fails.
func (d *Driver) repeat(ctx context.Context, step func(*registry.Survey) (done bool, _ error)) error {
	for {
		s, err := d.Survey(ctx)
		if err != nil {
			return d.explain(ctx, err)
		}
		if done, err := step(s); done || err != nil {
			return err
		}
	}
}

// revise has write make the revision after a survey's, and reports false if the survey was
// out of date. Unless does is empty, it tells Progress what the revision does.
func (d *Driver) revise(ctx context.Context, s *registry.Survey, does string, write func(context.Context) error) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, d.Patience)
	defer cancel()
	err := write(ctx)
	if errors.Is(err, registry.ErrStale) {
		return false, nil
	}
	d.waits = nil
	if err == nil && does != "" {
		d.Progress(fmt.Sprintf("revision %d: %s", s.Revision+1, does))
	}
	return err == nil, err
}

// publish is revise for a step whose waits are over.
func (d *Driver) publish(ctx context.Context, s *registry.Survey, step Step) (bool, error) {
	return d.revise(ctx, s, step.Does, func(ctx context.Context) error {
		return d.Registry.Publish(ctx, s.Revision, step.Cluster, step.Target)
	})
}

// Apply changes the cluster to q's target, and returns the revision at which that is
// complete. If it fails or is stopped, the cluster is sound and keeps the target.
func (d *Driver) Apply(ctx context.Context, q Request) (revision uint64, err error) {
	begun := false
	err = d.repeat(ctx, func(s *registry.Survey) (done bool, err error) {
		ours := q.UnderWay(s)
		switch {
		case Complete(s, q.Target):
			revision = s.Revision
			return true, nil
		case begun && !ours:
			return false, fault.New(ErrOvertaken, "another `mrpd cluster apply` has given cluster %s a different file, and this one has stopped", s.ClusterID)
		case !begun:
			if _, err := q.Plan(s); err != nil {
				return false, err
			}
			if waits := q.unreported(s); len(waits) > 0 && !ours {
				return false, d.wait(ctx, waits)
			}
		}
		if ours {
			begun, err = true, d.advance(ctx, s)
		} else {
			begun, err = d.publish(ctx, s, Step{Cluster: s.Cluster, Target: q.Target})
		}
		return false, err
	})
	return revision, err
}

// AwaitNodes is for a cluster whose nodes are just being started. It returns once q would
// not be refused, or every node is running, or limit has passed. It changes nothing.
func (d *Driver) AwaitNodes(ctx context.Context, q Request, limit time.Duration) error {
	for began := time.Now(); time.Since(began) < limit; {
		s, err := d.Survey(ctx)
		if err != nil {
			return d.explain(ctx, err)
		}
		var waits []string
		for _, id := range s.Cluster.Nodes() {
			if !s.Alive[id] {
				waits = append(waits, fmt.Sprintf("node %d to start", id))
			}
		}
		if _, refusal := q.Plan(s); refusal == nil || len(waits) == 0 {
			break
		}
		if err := d.wait(ctx, waits); err != nil {
			return err
		}
	}
	d.waits = nil
	return nil
}

// Complete reports whether target is in force, with no change under way.
func Complete(s *registry.Survey, target *topology.Cluster) bool {
	if s.Target != nil || len(s.Cluster.Differences(target)) > 0 || slices.ContainsFunc(s.Cluster.Services, inTransit) {
		return false
	}
	return s.Cluster.Equal(shrink(s.Cluster, stage(s.Cluster, target)))
}

func (d *Driver) advance(ctx context.Context, s *registry.Survey) error {
	step := Next(s)
	d.tellMoves(s)
	if len(step.Waits) > 0 {
		return d.wait(ctx, step.Waits)
	}
	if d.dueAfter != s.Revision {
		d.due, d.dueAfter = time.Now(), s.Revision
	}
	if time.Since(d.due) < step.Grace {
		return d.wait(ctx, []string{"the last requests to the emptied partitions to end"})
	}
	_, err := d.publish(ctx, s, step)
	return err
}

// wait pauses, and says what for once that has lasted.
func (d *Driver) wait(ctx context.Context, all []string) error {
	var waits []string
	for _, w := range all {
		if len(waits) < maxWaits && !slices.Contains(waits, w) {
			waits = append(waits, w)
		}
	}
	if !slices.Equal(waits, d.waits) {
		d.waits, d.since = waits, time.Now()
	}
	if time.Since(d.since) >= quietWait {
		for _, w := range waits {
			if !slices.Contains(d.told, w) {
				d.Progress("waiting for " + w)
			}
		}
		d.told = waits
	}
	return d.explain(ctx, base.Sleep(ctx, pollEvery))
}

// explain says what was being waited for, if the end of ctx is what caused err.
func (d *Driver) explain(ctx context.Context, err error) error {
	if err == nil || ctx.Err() == nil || len(d.waits) == 0 {
		return err
	}
	return fault.New(ctx.Err(), "stopped while waiting for:\n  %s", strings.Join(d.waits, "\n  "))
}
