package command

import (
	"context"
	"errors"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A Refresher is a Carrier whose Layout may be out of date.
type Refresher interface {
	// Refresh asks for the Layout anew.
	Refresh(context.Context)
}

// PlanOf plans a command by the carrier's Layout, which it also returns. A command that is refused
// gets a second try if the feature level has just been raised, or a shared ring added.
func PlanOf(ctx context.Context, via Carrier, plan func(Layout) (Plan, error)) (Layout, Plan, error) {
	layout, err := via.Layout(ctx)
	if err != nil {
		return layout, Plan{}, err
	}
	p, err := plan(layout)
	mayGain := layout.Level < topology.NewestLevel || layout.SharedRing == 0
	if r, ok := via.(Refresher); ok && err != nil && mayGain {
		r.Refresh(ctx)
		if layout, err = via.Layout(ctx); err == nil {
			p, err = plan(layout)
		}
	}
	if err == nil {
		p.Epoch = layout.Epoch()
	}
	return layout, p, err
}

// Refused describes an attempt that has had no effect, because keys have moved or are moving.
type Refused struct {
	Err   error
	Epoch uint64 // of its plan
	Tries int    // that were refused before it
}

// A Chaser is a Carrier that can follow keys when they move.
type Chaser interface {
	// CatchUp returns nil when a command is worth planning again, or else why it must fail.
	CatchUp(context.Context, Refused) error
}

// Misrouted reports whether an attempt has had no effect, and may succeed by another plan or a moment later.
func Misrouted(err error) bool {
	return (errors.Is(err, fault.ErrMoved) || errors.Is(err, fault.ErrSwitching)) && !errors.Is(err, fault.ErrOutcomeUnknown)
}

// Route plans a command, and has attempt carry it. It does both again while that is Misrouted,
// so an attempt of several steps must be safe to repeat.
func Route[R any](ctx context.Context, via Carrier, plan func(Layout) (Plan, error), attempt func(Plan) (R, error)) (none R, _ error) {
	for tries := 0; ; tries++ {
		_, p, err := PlanOf(ctx, via, plan)
		if err != nil {
			return none, err
		}
		answer, err := attempt(p)
		chaser, canChase := via.(Chaser)
		if err == nil || !canChase || !Misrouted(err) {
			return answer, err
		}
		if err := chaser.CatchUp(ctx, Refused{err, p.Epoch, tries}); err != nil {
			return none, err
		}
	}
}
