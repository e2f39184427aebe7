package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"
)

func newSubscriberCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "subscriber",
		Short: "Change the groups that a named subscriber delivers",
		Long: `A change takes effect at one point of the merged order, so all who run
'mrpd deliver --name NAME' print the same sequence. Each command is safe to repeat.`,
		Example: `  mrpd subscriber add billing 1,2
  mrpd deliver --name billing --follow
  mrpd subscriber drop billing 1`,
	}
	cmd.AddCommand(
		changeCommand("add", "Deliver these groups from now on", func(groups []uint32) (add, drop []uint32) { return groups, nil }),
		changeCommand("drop", "Deliver these groups up to now, and no further", func(groups []uint32) (add, drop []uint32) { return nil, groups }),
		clientCommand(&cobra.Command{
			Use: "show NAME", Short: "Print a subscriber's groups and its acknowledged cursor",
			Example: "  mrpd subscriber show billing --json", Args: takes(1, 1),
		}, showSubscriber),
		clientCommand(&cobra.Command{
			Use: "delete NAME", Short: "Forget a subscriber, so that no group keeps messages for it",
			Example: "  mrpd subscriber delete billing", Args: takes(1, 1),
		}, func(ctx context.Context, s *session, args []string) error {
			_, err := request(ctx, s, func(ctx context.Context) (any, error) { return nil, s.Unsubscribe(ctx, args[0]) })
			return err
		}),
	)
	return cmd
}

func changeCommand(verb, short string, change func(groups []uint32) (add, drop []uint32)) *cobra.Command {
	cmd := &cobra.Command{Use: verb + " NAME GROUP[,GROUP…]", Short: short, Example: "  mrpd subscriber " + verb + " billing 2,3", Args: takes(2, 2)}
	return clientCommand(cmd, func(ctx context.Context, s *session, args []string) error {
		groups, err := parseGroups(args[1])
		if err != nil {
			return err
		}
		add, drop := change(groups)
		_, err = request(ctx, s, func(ctx context.Context) (any, error) { return nil, s.ChangeSubscription(ctx, args[0], add, drop) })
		if err != nil {
			return err
		}
		return showSubscriber(ctx, s, args)
	})
}

func showSubscriber(ctx context.Context, s *session, args []string) error {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	sub, found, err := s.Subscriber(ctx, args[0])
	switch {
	case err != nil:
		return err
	case !found:
		return exitError{exitNotFound, fmt.Errorf("subscriber %q has no subscription; 'mrpd subscriber add' makes one", args[0])}
	case s.json:
		s.out.object(struct {
			Name   string   `json:"name"`
			Groups []uint32 `json:"groups"`
			Cursor string   `json:"cursor"`
		}{args[0], append([]uint32{}, sub.Groups...), sub.Cursor})
	default:
		s.out.table([][]any{{"SUBSCRIBER", "GROUPS", "CURSOR"}, {args[0], joinIDs(sub.Groups), sub.Cursor}})
	}
	return nil
}
