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
		Use:   "deliver GROUP[,GROUP…]",
		Short: "Print the messages of some groups in their merged order",
		Long: `Prints each message and a newline, from the oldest one kept through all that
were acknowledged before it began. Bytes are exact, except that control
characters are escaped on a terminal.`,
		Example: `  mrpd deliver 1,2
  mrpd deliver 1 --follow --json
  mrpd deliver 1 --name billing --count 100`,
		Args: takes(1, 1),
	}
	var sub client.Subscription
	cmd.Flags().BoolVarP(&sub.Follow, "follow", "f", false, "wait for new messages until interrupted")
	cmd.Flags().StringVar(&sub.Cursor, "from", "", "start after `CURSOR`, as --json prints it")
	cmd.Flags().StringVar(&sub.Subscriber, "name", "", "go on where `SUBSCRIBER` left off, and acknowledge what is printed")
	count := cmd.Flags().Int("count", 0, "stop after `N` messages")
	return clientCommand(cmd, func(ctx context.Context, s *session, args []string) (err error) {
		if sub.Groups, err = parseGroups(args[0]); err != nil {
			return err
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
	ack := func(cursor string) error {
		if sub.Subscriber == "" {
			return nil
		}
		_, err := request(finishing, s, func(ctx context.Context) (any, error) { return nil, r.Ack(ctx, cursor) })
		return err
	}
	for first := true; left > 0; first = false {
		page, err := request(ctx, s, r.Read)
		// A subscriber exists from its first run, even with nothing to print. It is
		// made after the read, which may have to report that it has fallen behind.
		if first && sub.Cursor == "" && len(page) == 0 && (err == nil || errors.Is(err, io.EOF)) {
			if err := ack(""); err != nil {
				return err
			}
		}
		switch {
		case errors.Is(err, io.EOF), ctx.Err() != nil && sub.Follow:
			return nil
		case ctx.Err() != nil:
			return errors.New("interrupted")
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
