package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
)

func newSubscriberCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "subscriber",
		Short: "List, change and rewind named subscribers",
		Long: `A subscriber is a name that the cluster keeps a cursor for. 'mrpd deliver --name'
makes one, and so does add. Adding or dropping groups takes effect at one point of
the merged order, so all who run 'mrpd deliver --name NAME' print the same sequence.
Each command is safe to repeat.`,
		Example: `  mrpd subscriber list
  mrpd subscriber add billing 1,2
  mrpd deliver --name billing --follow
  mrpd subscriber drop billing 1`,
	}
	cmd.AddCommand(
		changeCommand("add", "Deliver these groups from now on", func(groups []uint32) (add, drop []uint32) { return groups, nil }),
		changeCommand("drop", "Deliver these groups up to now, and no further", func(groups []uint32) (add, drop []uint32) { return nil, groups }),
		clientCommand(&cobra.Command{
			Use: "show NAME", Short: "Print a subscriber's groups, its acknowledged cursor and its backlog",
			Example: "  mrpd subscriber show billing --json", Args: takes(1, 1),
		}, func(ctx context.Context, s *session, args []string) error { return showSubscriber(ctx, s, args[0]) }),
		clientCommand(&cobra.Command{
			Use: "list", Short: "Print every subscriber and its backlog", Example: "  mrpd subscriber list", Args: takes(0, 0),
		}, func(ctx context.Context, s *session, _ []string) error { return showSubscribers(ctx, s, "") }),
		newRewindCommand(),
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
		groups, err := parseGroups(args[1], s.groupNamed)
		if err != nil {
			return err
		}
		add, drop := change(groups)
		_, err = request(ctx, s, func(ctx context.Context) (any, error) { return nil, s.ChangeSubscription(ctx, args[0], add, drop) })
		if err != nil {
			return err
		}
		return showSubscription(ctx, s, args[0])
	})
}

func newRewindCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rewind NAME [GROUP[,GROUP…]]",
		Short: "Move a subscriber to the oldest message kept, or to another place",
		Long: `Moves the subscriber back or on, in all its groups or in those given. A reader
that is running fails at its next acknowledgement, and goes on from the new place
when it is started again.`,
		Example: `  mrpd subscriber rewind billing
  mrpd subscriber rewind billing --since 1h
  mrpd subscriber rewind billing orders --seq 2041
  mrpd subscriber rewind billing --from now`,
		Args: takes(1, 2),
	}
	readStart := startFlags(cmd)
	withoutTwins(cmd, "from")
	return clientCommand(cmd, func(ctx context.Context, s *session, args []string) error {
		var groups []uint32
		to, err := readStart()
		if err == nil && len(args) > 1 {
			groups, err = parseGroups(args[1], s.groupNamed)
		}
		if err != nil {
			return err
		}
		_, err = request(ctx, s, func(ctx context.Context) (any, error) { return nil, s.Rewind(ctx, args[0], to, groups...) })
		if errors.Is(err, client.ErrInvalid) && isAbsent(ctx, s, args[0]) {
			return exitError{exitNotFound, err}
		}
		if err != nil {
			return err
		}
		return showSubscriber(ctx, s, args[0])
	})
}

// isAbsent reports whether there is surely no such subscriber.
func isAbsent(ctx context.Context, s *session, name string) bool {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	found, unseen, err := s.Subscribers(ctx, name)
	return err == nil && len(found)+len(unseen) == 0
}

func showSubscriber(ctx context.Context, s *session, name string) error {
	if name == "" {
		return errors.New("a subscriber's name cannot be empty")
	}
	err := showSubscribers(ctx, s, name)
	if errors.Is(err, client.ErrInvalid) { // as from a node that is too old for the call
		return showSubscription(ctx, s, name)
	}
	return err
}

// showSubscribers prints them all, or only the one named.
func showSubscribers(ctx context.Context, s *session, only string) error {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	all, unseen, err := s.Subscribers(ctx, only)
	if err != nil {
		return err
	}
	if len(unseen) > 0 {
		s.cmd.PrintErrf("mrpd: this leaves out groups %s, which are not on this node or have no majority\n", joinIDs(unseen))
	}
	if len(all) == 0 && only != "" {
		return exitError{exitNotFound, fmt.Errorf("%q has no subscription and has acknowledged nothing; 'mrpd subscriber list' shows the subscribers", only)}
	}
	rows := [][]any{append([]any{"SUBSCRIBER", "GROUPS", "CURSOR"}, backlogTitles...)}
	for _, sub := range all {
		if s.json {
			s.out.object(sub)
		} else {
			rows = append(rows, append([]any{sub.Name, joinIDs(sub.Groups), sub.Cursor}, backlogCells(sub.Backlog)...))
		}
	}
	if len(rows) > 1 {
		s.out.table(rows)
	}
	return nil
}

var backlogTitles = []any{"BACKLOG", "AGE", "RETENTION"}

func backlogCells(b client.Backlog) []any {
	var age, retention string
	if b.Messages > 0 {
		age, retention = (time.Duration(b.AgeMS) * time.Millisecond).Round(time.Second).String(), fmt.Sprintf("%.0f%% used", 100*b.RetentionUsed)
	}
	if b.Lost {
		retention = "has dropped some"
	}
	return []any{b.Messages, age, retention}
}

// showSubscription needs only the ring that keeps subscriptions, as a change does.
func showSubscription(ctx context.Context, s *session, name string) error {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	sub, found, err := s.Subscriber(ctx, name)
	switch {
	case err != nil:
		return err
	case !found:
		return exitError{exitNotFound, fmt.Errorf("subscriber %q has no subscription; 'mrpd subscriber add' makes one", name)}
	case s.json:
		s.out.object(struct {
			Name   string   `json:"name"`
			Groups []uint32 `json:"groups"`
			Cursor string   `json:"cursor"`
		}{name, append([]uint32{}, sub.Groups...), sub.Cursor})
	default:
		s.out.table([][]any{{"SUBSCRIBER", "GROUPS", "CURSOR"}, {name, joinIDs(sub.Groups), sub.Cursor}})
	}
	return nil
}
