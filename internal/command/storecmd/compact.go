package storecmd

import (
	"context"
	"errors"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command"
)

// DropHistory has every partition drop its history before a revision. It is no failure if an
// earlier call has done so, which makes it safe to retry. With no shared ring, it tells one
// partition after another.
func DropHistory(ctx context.Context, via command.Carrier, revision uint64) error {
	c := &Command{Kind: Compact, Revision: revision, PerPartition: true}
	_, err := command.Route(ctx, via, c.Plan, func(plan command.Plan) (none Result, _ error) {
		atOnce := len(plan.Partitions)
		if plan.Separately {
			atOnce = 1
		}
		for parts := range slices.Chunk(plan.Partitions, atOnce) {
			results, err := via.Carry(ctx, plan.Only(parts...), c.Encode())
			if err == nil {
				_, err = c.Answer(results)
			}
			if err != nil && !errors.Is(err, fault.ErrCompacted) {
				return none, err
			}
		}
		return none, nil
	})
	return err
}
