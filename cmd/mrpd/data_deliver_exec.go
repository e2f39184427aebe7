package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"github.com/mrpd/mrpd/client"
)

// runEach returns the consumer that has sh run a command for one message. The shell parses
// only the command. If ctx ends first, it gets SIGTERM and the message is not done with.
func runEach(s *session, command string) consumer {
	// A child inherits what is ignored, and must not ignore SIGPIPE as main does.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	return func(ctx context.Context, page []client.Message) (int, error) {
		m := page[0]
		input, err := unnamedFile(m.Data)
		if err != nil {
			return 0, fmt.Errorf("make the standard input of --exec: %w", err)
		}
		defer func() { _ = input.Close() }()
		child := exec.CommandContext(ctx, "/bin/sh", "-c", command)
		child.Stdin, child.Stdout, child.Stderr = input, s.cmd.OutOrStdout(), s.cmd.ErrOrStderr()
		child.Env = append(os.Environ(),
			fmt.Sprint("MRPD_MESSAGE_GROUP=", m.Group), fmt.Sprint("MRPD_MESSAGE_SEQ=", m.Seq), "MRPD_MESSAGE_CURSOR="+m.Cursor)
		child.Cancel, child.WaitDelay = func() error { return child.Process.Signal(syscall.SIGTERM) }, grace
		if err := child.Run(); err != nil {
			if ctx.Err() != nil {
				err = errInterrupted
			}
			// The cause is only quoted, since advice on a child's error would be about nodes.
			return 0, fmt.Errorf("--exec failed on message %d of group %d, which is not acknowledged: %s", m.Seq, m.Group, err.Error())
		}
		return 1, nil
	}
}

// enrol makes a new subscriber before its first command runs. If that fails, the groups then
// keep the message, and the backlog shows.
func enrol(ctx context.Context, s *session, sub client.Subscription) error {
	if sub.Subscriber == "" {
		return nil
	}
	_, err := request(ctx, s, func(ctx context.Context) (_ any, err error) {
		if sub.Cursor != "" { // as it stands it may predate a rewind
			if sub.Cursor, _, err = s.FindCursor(ctx, sub, client.Start{Cursor: sub.Cursor}); err != nil {
				return nil, err
			}
		}
		return nil, s.Deliver(sub).Ack(ctx, sub.Cursor)
	})
	return err
}

// unnamedFile returns a file that holds data and goes when it is closed. Through a pipe, a
// command would take part of a message for the whole if this process were killed.
func unnamedFile(data []byte) (*os.File, error) {
	f, err := os.CreateTemp("", "mrpd-message-")
	if err != nil {
		return nil, err
	}
	if err = os.Remove(f.Name()); err == nil {
		_, err = f.Write(data)
	}
	if err == nil {
		_, err = f.Seek(0, io.SeekStart)
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}
