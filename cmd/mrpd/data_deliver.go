package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
)

func newDeliverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "deliver [GROUP[,GROUP…]]",
		Short: "Print the messages of some groups in their merged order",
		Long: `Prints each message and a newline, from the oldest one kept through all that
were acknowledged before it began. Bytes are exact, except that control
characters are escaped on a terminal. With --name and no groups, it follows the
subscription that 'mrpd subscriber' has given that name.`,
		Example: `  mrpd deliver 1,2
  mrpd deliver 1 --follow --json
  mrpd deliver 1 --name billing --count 100
  mrpd deliver --name billing`,
		Args: takes(0, 1),
	}
	var sub client.Subscription
	cmd.Flags().BoolVarP(&sub.Follow, "follow", "f", false, "wait for new messages until interrupted")
	cmd.Flags().StringVar(&sub.Cursor, "from", "", "start after `CURSOR`, as --json prints it")
	cmd.Flags().StringVar(&sub.Subscriber, "name", "", "go on where `SUBSCRIBER` left off, and acknowledge what is printed")
	count := cmd.Flags().Int("count", 0, "stop after `N` messages")
	return clientCommand(cmd, func(ctx context.Context, s *session, args []string) (err error) {
		if len(args) > 0 {
			if sub.Groups, err = parseGroups(args[0]); err != nil {
				return err
			}
		} else if sub.Subscriber == "" {
			return usageError("too few arguments: name some groups, or a subscriber with --name")
		}
		left := math.MaxInt
		if cmd.Flags().Changed("count") {
			if left = *count; left < 1 {
				return usageError("--count must be at least 1")
			}
		}
		return deliver(ctx, s, sub, left)
	})
}

// deliver prints at most left messages.
func deliver(ctx context.Context, s *session, sub client.Subscription, left int) error {
	// A page that is being printed gets to finish and be acknowledged.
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
	for left > 0 {
		page, err := request(ctx, s, r.Read)
		// With nothing to print, a subscriber is still made by its first run, and still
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
		page = page[:min(len(page), left)]
		left -= len(page)
		err = unlessEnded(finishing, func() error {
			for _, m := range page {
				printMessage(s, m)
			}
			return s.out.flush()
		})
		if errors.Is(err, context.Canceled) {
			return errors.New("interrupted while standard output was blocked")
		}
		if err != nil {
			return err
		}
		if err := ack(page[len(page)-1].Cursor); err != nil {
			return fmt.Errorf("acknowledge for %q, whose next run may repeat messages: %w", sub.Subscriber, err)
		}
	}
	return nil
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
