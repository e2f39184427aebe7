package main

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
)

// A session is what a client command works with.
type session struct {
	*client.Client
	config  client.Config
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
	after := cmd.Flags().String("after", "", "order this after `POSITION`: a causal_position or a cursor, as --json prints them")
	tlsFlags(cmd, &s.config.TLS)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if s.timeout <= 0 {
			return usageError("--timeout must be above zero")
		}
		var reply client.ReplyMode
		if f := cmd.Flags().Lookup("reply"); f != nil {
			reply = client.ReplyMode(f.Value.String())
			if !slices.Contains([]client.ReplyMode{client.ReplyAuto, client.ReplyUDP, client.ReplyThrift}, reply) {
				return usageError("--reply is auto, udp or thrift, not %q", reply)
			}
		}
		var err error
		s.config = client.Config{Addrs: splitList(*addrs), GiveUpAfter: s.timeout / 2, Reply: reply, TLS: s.config.TLS}
		s.Client, err = client.New(s.config)
		if err != nil {
			if s.config.TLS != (client.TLS{}) {
				return usageError("%w", err) // it names the address or the file
			}
			return usageError("--addr: %w", err)
		}
		defer s.Close()
		if err := s.follow(cmd.Context(), *after); err != nil {
			return err
		}
		s.out = newOutput(cmd)
		if err := body(cmd.Context(), s, args); err != nil {
			return err
		}
		return s.out.flush()
	}
	return cmd
}

// unmet are the refusals that exit with exitNotFound.
var unmet = []error{
	client.ErrNotFound, client.ErrExists, client.ErrConflict, client.ErrTrimmed, client.ErrPastEnd, client.ErrCompacted, client.ErrNoLease,
}

// serviceCommand is clientCommand for the store and the log. It adds --reply, and the
// exit status of what they refuse.
func serviceCommand(cmd *cobra.Command, body func(ctx context.Context, s *session, args []string) error) *cobra.Command {
	return clientCommand(replyFlag(cmd), func(ctx context.Context, s *session, args []string) error {
		err := body(ctx, s, args)
		for _, kind := range unmet {
			if errors.Is(err, kind) {
				return exitError{exitNotFound, err}
			}
		}
		return err
	})
}

func replyFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().String("reply", string(client.ReplyAuto), "`MODE` in which writes are answered: udp, thrift, or auto for UDP where it gets through")
	return cmd
}

// request runs one request under --timeout.
func request[T any](ctx context.Context, s *session, f func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	return f(ctx)
}
