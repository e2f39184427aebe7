package main

import (
	"context"

	"github.com/spf13/cobra"
)

func newMulticastCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "multicast GROUP [MESSAGE]",
		Short: "Order messages in a group",
		Long: `Orders MESSAGE in a group and prints its seq. Without MESSAGE, each line of
standard input is a message, empty ones too, and they keep their order.`,
		Example: `  mrpd multicast 1 'hello, world'
  mrpd multicast 2 --json < events.txt
  mrpd multicast 3 --raw < photo.jpg`,
		Args: takes(1, 2),
	}
	raw := cmd.Flags().Bool("raw", false, "send all of standard input as one message, byte for byte")
	return clientCommand(cmd, func(ctx context.Context, s *session, args []string) error {
		group, err := parseGroup(args[0], s.groupNamed)
		if err != nil {
			return err
		}
		acknowledge := func(seq uint64) {
			if s.json {
				s.result(struct {
					Group uint32 `json:"group"`
					Seq   uint64 `json:"seq"`
				}{group, seq})
			} else {
				s.out.printf("group %d seq %d\n", group, seq)
			}
		}

		if len(args) == 1 && !*raw {
			return pipeLines(ctx, s, s.Pipeline(group), acknowledge)
		}
		msg, err := valueOrInput(ctx, s, args[1:])
		if err != nil {
			return err
		}
		seq, err := request(ctx, s, func(ctx context.Context) (uint64, error) { return s.Multicast(ctx, group, msg) })
		if err == nil {
			acknowledge(seq)
		}
		return err
	})
}
