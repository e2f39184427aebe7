package main

import (
	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
)

// startFlags adds --from, --since and --seq. The function that it returns gives the place that
// they name, which is zero if none of them is set.
func startFlags(cmd *cobra.Command) func() (client.Start, error) {
	from := cmd.Flags().String("from", "", "start after `CURSOR`, as --json prints it, or with 'now' at what comes next")
	since := cmd.Flags().Duration("since", 0, "start at the first message of the last `DURATION`, such as 10m")
	seq := cmd.Flags().Uint64("seq", 0, "start at message `N` of the one group")
	withoutTwins(cmd, "since", "seq")
	return func() (client.Start, error) {
		start := client.Start{Cursor: *from, Since: *since, Seq: *seq}
		if *from == "now" {
			start.Cursor, start.Now = "", true
		}
		switch hasSince, hasSeq := cmd.Flags().Changed("since"), cmd.Flags().Changed("seq"); {
		case hasSince && hasSeq, *from != "" && (hasSince || hasSeq):
			return start, usageError("give only one of --from, --since and --seq")
		case hasSince && *since <= 0:
			return start, usageError("--since must be above zero")
		case hasSeq && *seq == 0:
			return start, usageError("--seq counts from 1")
		}
		return start, nil
	}
}
