package storecmd

import (
	"context"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command"
)

// ReadUsage returns what each partition holds, or only the one that owns a key if that is not
// nil. It asks one after another, so it needs no shared ring and is no snapshot.
func ReadUsage(ctx context.Context, via command.Carrier, key *string) ([]PartitionUsage, error) {
	usage := &Command{Kind: Usage, PerPartition: true}
	routed := usage
	if key != nil {
		routed = &Command{Kind: Read, Key: *key}
	}
	return command.Route(ctx, via, routed.Plan, func(plan command.Plan) (all []PartitionUsage, _ error) {
		for _, p := range plan.Partitions {
			results, err := via.Carry(ctx, plan.Only(p), usage.Encode())
			if err != nil {
				return nil, err
			}
			r, err := usage.Answer(results)
			if err != nil {
				return nil, err
			}
			if len(r.Usage) != 1 {
				return nil, fault.New(fault.ErrUnavailable, "store partition %d did not say what it holds", p)
			}
			all = append(all, r.Usage[0])
		}
		return all, nil
	})
}
