package logcmd

import (
	"context"
	"fmt"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command"
)

// ReadPage runs a Range. At the end of the log it waits for an entry, as long as wait.
func ReadPage(ctx context.Context, via command.Carrier, c *Command, wait time.Duration) (Result, error) {
	r, err := command.Run(ctx, via, c)
	if err != nil || len(r.Values) > 0 || wait <= 0 {
		return r, err
	}
	layout, err := via.Layout(ctx)
	if err != nil {
		return Result{}, err
	}
	result, err := via.Follow(ctx, layout.PartitionOf(c.Logs[0]), c.Encode(), r.Encode(), wait)
	if err != nil {
		return Result{}, err
	}
	return c.Answer([][]byte{result})
}

var errHalfTrimmed = fault.New(fault.ErrOutcomeUnknown, "the log is trimmed, but repeat the trim to free all its disk space")

// TrimFully runs a Trim as often as it takes to free the disk.
func TrimFully(ctx context.Context, via command.Carrier, log string, position uint64) (Result, error) {
	for again := false; ; again = true {
		r, err := command.Run(ctx, via, &Command{Kind: Trim, Logs: []string{log}, Position: position})
		if err != nil && again {
			return r, fmt.Errorf("%w: %w", errHalfTrimmed, err)
		}
		if err != nil || !r.More {
			return r, err
		}
	}
}
