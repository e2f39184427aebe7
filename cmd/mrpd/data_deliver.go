package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
)

func newDeliverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "deliver [GROUP[,GROUP…]]",
		Short: "Print the messages of some groups in their merged order",
		Long: `Prints each message and a newline, from the oldest one kept through all that
were acknowledged before it began. Bytes are exact, except that control
characters are escaped on a terminal. With --name and no groups, it delivers
that subscriber's groups.

With --exec, sh runs COMMAND for each message, which is its standard input. The
message is acknowledged once it exits with 0; otherwise deliver stops.`,
		Example: `  mrpd deliver 1,2
  mrpd deliver 1 --follow --from now --json
  mrpd deliver orders --since 10m
  mrpd deliver 1 --name billing --follow --exec ./charge.sh
  mrpd deliver --name billing --count 100`,
		Args: takes(0, 1),
	}
	var sub client.Subscription
	cmd.Flags().BoolVarP(&sub.Follow, "follow", "f", false, "wait for new messages until interrupted")
	cmd.Flags().StringVar(&sub.Subscriber, "name", "", "go on where `SUBSCRIBER` left off, and acknowledge what is printed")
	count := cmd.Flags().Int("count", 0, "stop after `N` messages")
	raw := cmd.Flags().Bool("raw", false, "print messages with no newline added")
	command := cmd.Flags().String("exec", "", "give each message to `COMMAND` on its standard input, in place of printing it")
	withoutTwins(cmd, "raw", "exec")
	readStart := startFlags(cmd)
	return clientCommand(cmd, func(ctx context.Context, s *session, args []string) error {
		left, runs := math.MaxInt, cmd.Flags().Changed("exec")
		if cmd.Flags().Changed("count") {
			left = *count
		}
		start, err := readStart()
		switch {
		case err != nil:
			return err
		case len(args) == 0 && sub.Subscriber == "":
			return usageError("too few arguments: name some groups, or a subscriber with --name")
		case left < 1:
			return usageError("--count must be at least 1")
		case runs && strings.TrimSpace(*command) == "":
			return usageError("--exec is empty, and would acknowledge every message unread")
		case *raw && s.json:
			return usageError("--raw and --json are two ways to print; give one")
		case len(args) > 0:
			sub.Groups, err = parseGroups(args[0], s.groupNamed)
		default:
			sub.Groups, err = groupsOf(ctx, s, sub.Subscriber)
		}
		if err == nil {
			sub.Cursor, err = startCursor(ctx, s, sub, start)
		}
		switch {
		case err != nil:
			return err
		case runs:
			if err := enrol(ctx, s, sub); err != nil {
				return err
			}
			return deliver(ctx, s, sub, left, runEach(s, *command))
		}
		return deliver(ctx, s, sub, left, printAll(s, *raw))
	})
}

// groupsOf returns the groups in which a subscriber has acknowledged. It returns none for
// one with a subscription, which names them itself.
func groupsOf(ctx context.Context, s *session, subscriber string) ([]uint32, error) {
	return request(ctx, s, func(ctx context.Context) ([]uint32, error) {
		if _, has, err := s.Subscriber(ctx, subscriber); has || err != nil {
			return nil, err
		}
		found, unseen, err := s.Subscribers(ctx, subscriber)
		switch {
		case err != nil || len(found) == 0 || found[0].HasSubscription:
			return nil, err
		case len(unseen) > 0:
			return nil, fmt.Errorf("subscriber %q may also read groups %s, which this node cannot tell; name its groups", subscriber, joinIDs(unseen))
		}
		return found[0].Groups, nil
	})
}

// startCursor returns the cursor for a Start. A subscriber would acknowledge all before that,
// so only a cursor, which names the very place, may pass over what it has not had.
func startCursor(ctx context.Context, s *session, sub client.Subscription, start client.Start) (string, error) {
	if start == (client.Start{Cursor: start.Cursor}) && (start.Cursor == "" || sub.Subscriber == "") {
		return start.Cursor, nil
	}
	if start.Seq != 0 && len(sub.Groups) > 1 {
		return "", usageError("--seq takes one group")
	}
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	cursor, passedOver, err := s.FindCursor(ctx, sub, start)
	switch {
	case start.Cursor != "":
		// If the count cannot be had, reading will show whether anything is wrong.
		if passedOver > 0 {
			s.cmd.PrintErrf("mrpd: --from passes over %s that subscriber %q has not had; while they are kept, 'mrpd subscriber rewind' brings them back\n",
				countOf(passedOver, "message"), sub.Subscriber)
		}
		return start.Cursor, nil
	case passedOver > 0:
		return "", fmt.Errorf("starting there would pass over %s that subscriber %q has not had\n%s", countOf(passedOver, "message"), sub.Subscriber,
			"To get them, leave out --from, --since and --seq. To give them up, use the same flag with 'mrpd subscriber rewind'.")
	}
	return cursor, err
}

func countOf(n uint64, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return fmt.Sprintf("%d %ss", n, thing)
}

// A consumer is done with at least the first of some messages, and returns with how many.
type consumer func(ctx context.Context, page []client.Message) (done int, err error)

// deliver consumes at most left messages.
func deliver(ctx context.Context, s *session, sub client.Subscription, left int, consume consumer) error {
	// What is being consumed gets to finish and be acknowledged.
	finishing, cancel := withGrace(ctx)
	defer cancel()
	r := s.Deliver(sub)
	var acked string
	ack := func(cursor string) error {
		if sub.Subscriber == "" {
			return nil
		}
		acked = cursor
		_, err := request(finishing, s, func(ctx context.Context) (any, error) { return nil, r.Ack(ctx, cursor) })
		return err
	}
	var page []client.Message
	for left > 0 {
		var err error
		if len(page) == 0 {
			page, err = request(ctx, s, r.Read)
		}
		// With nothing to consume, a subscriber is still made by its first run, and still
		// moves past a change of subscription or a gap that --from has accepted.
		if len(page) == 0 && r.Cursor() != acked && (err == nil || errors.Is(err, io.EOF)) {
			if err := ack(r.Cursor()); err != nil {
				return err
			}
		}
		switch {
		case errors.Is(err, io.EOF), ctx.Err() != nil && sub.Follow:
			return nil
		case ctx.Err() != nil:
			return errInterrupted
		case err != nil:
			return err
		case len(page) == 0:
			continue
		}
		done, err := consume(finishing, page[:min(len(page), left)])
		if err != nil {
			return err
		}
		if err := ack(page[done-1].Cursor); err != nil {
			return fmt.Errorf("acknowledge for %q, whose next run may repeat messages: %w", sub.Subscriber, err)
		}
		page, left = page[done:], left-done
	}
	return nil
}

// printAll returns the consumer that prints whole pages.
func printAll(s *session, raw bool) consumer {
	return func(ctx context.Context, page []client.Message) (int, error) {
		err := unlessEnded(ctx, func() error {
			for _, m := range page {
				if raw {
					s.out.value(m.Data)
				} else {
					printMessage(s, m)
				}
			}
			return s.out.flush()
		})
		if errors.Is(err, context.Canceled) {
			return 0, errors.New("interrupted while standard output was blocked")
		}
		return len(page), err
	}
}

func printMessage(s *session, m client.Message) {
	if !s.json {
		s.out.line(m.Data)
		return
	}
	text, base64 := textOrBase64(m.Data)
	s.out.object(struct {
		Group  uint32  `json:"group"`
		Seq    uint64  `json:"seq"`
		Cursor string  `json:"cursor"`
		Data   *string `json:"data,omitempty"`
		Base64 []byte  `json:"data_base64,omitempty"`
	}{m.Group, m.Seq, m.Cursor, text, base64})
}
