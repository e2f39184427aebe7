package main

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
)

// A session is what a client command works with.
type session struct {
	*client.Client
	cmd     *cobra.Command
	out     *output
	json    bool
	timeout time.Duration
}

// clientCommand gives cmd the flags that all client commands take, and makes it
// run body with a session. Whatever body has printed is flushed.
func clientCommand(cmd *cobra.Command, body func(ctx context.Context, s *session, args []string) error) *cobra.Command {
	s := &session{cmd: cmd}
	addrs := cmd.Flags().String("addr", "127.0.0.1:7201", "client addresses of some nodes, as `HOST:PORT[,…]`")
	cmd.Flags().DurationVar(&s.timeout, "timeout", 10*time.Second, "time limit of each request")
	cmd.Flags().BoolVar(&s.json, "json", false, "print JSON, one object a line")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if s.timeout <= 0 {
			return usageError("--timeout must be above zero")
		}
		var err error
		s.Client, err = client.New(client.Config{Addrs: splitList(*addrs), GiveUpAfter: s.timeout / 2})
		if err != nil {
			return usageError("--addr: %w", err)
		}
		defer s.Close()
		s.out = newOutput(cmd)
		if err := body(cmd.Context(), s, args); err != nil {
			return err
		}
		return s.out.flush()
	}
	return cmd
}

// request runs one request under --timeout.
func request[T any](ctx context.Context, s *session, f func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	return f(ctx)
}

func splitList(list string) []string {
	items := strings.Split(list, ",")
	for i := range items {
		items[i] = strings.TrimSpace(items[i])
	}
	return items
}

func parseGroup(text string) (uint32, error) {
	id, err := strconv.ParseUint(text, 10, 31)
	if err != nil {
		return 0, usageError("%q is not a group; a group is a ring's id, such as 1", text)
	}
	return uint32(id), nil
}

func parseGroups(list string) ([]uint32, error) {
	var groups []uint32
	for _, text := range splitList(list) {
		g, err := parseGroup(text)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(groups, g) {
			groups = append(groups, g)
		}
	}
	return groups, nil
}
