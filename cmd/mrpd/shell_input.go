package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"

	"golang.org/x/sync/semaphore"

	"github.com/mrpd/mrpd/internal/base/textfile"
)

// openInput opens a file, or standard input for "-".
func openInput(s *session, name string) (io.ReadCloser, error) {
	if name != "-" {
		return os.Open(name)
	}
	promptIfTerminal(s)
	return io.NopCloser(s.cmd.InOrStdin()), nil
}

func promptIfTerminal(s *session) {
	if isTerminal(s.cmd.InOrStdin()) {
		s.cmd.PrintErrln("Reading from the terminal; end with Ctrl-D.")
	}
}

// valueOrInput returns the argument, if there is one, or else every byte of standard input,
// which must be within the cluster's limit.
func valueOrInput(ctx context.Context, s *session, args []string) ([]byte, error) {
	if len(args) > 0 {
		return []byte(args[0]), nil
	}
	limit, err := request(ctx, s, s.MessageLimit)
	if err != nil {
		return nil, err
	}
	promptIfTerminal(s)
	var data []byte
	if err := unlessEnded(ctx, func() (err error) {
		data, err = io.ReadAll(io.LimitReader(s.cmd.InOrStdin(), int64(limit)+1))
		return err
	}); err != nil {
		return nil, fmt.Errorf("read standard input: %w; nothing was sent", err)
	}
	if len(data) > limit {
		return nil, fmt.Errorf("the input is over the cluster's limit of %d bytes (%s); nothing was sent", limit, formatBytes(limit))
	}
	return data, nil
}

// jsonLimit bounds the JSON that holds up to limit bytes: an escape takes six for one.
func jsonLimit(limit int) int { return 6*limit + 1<<20 }

// chunking bounds what eachChunk reads and hands over.
type chunking struct {
	line         int // bytes in a line
	lines, bytes int // in a chunk, which always holds at least one line
	overhead     int // bytes that each line counts for beyond its own
}

// eachChunk hands handle the lines of in, as many at a time as are ready, with the number
// of the first. If ctx ends, the chunk in hand gets a moment to finish.
func eachChunk(ctx context.Context, in io.Reader, c chunking, handle func(ctx context.Context, first int, lines [][]byte) error) error {
	finishing, cancel := withGrace(ctx)
	defer cancel()
	cost := func(line []byte) int { return min(len(line)+c.overhead, c.bytes) }

	// The reader may be blocked on a terminal for ever, so nothing waits for it.
	queue, room := make(chan []byte, c.lines), semaphore.NewWeighted(int64(2*c.bytes))
	lines := textfile.NewLines(in, c.line)
	go func() {
		defer close(queue)
		for lines.Next() && room.Acquire(finishing, int64(cost(lines.Bytes()))) == nil {
			select {
			case queue <- bytes.Clone(lines.Bytes()):
			case <-finishing.Done():
				return
			}
		}
	}()

	var chunk [][]byte
	first, size := 1, 0
	flush := func() error {
		err := handle(finishing, first, chunk)
		room.Release(int64(size))
		first, chunk, size = first+len(chunk), nil, 0
		return err
	}
	for {
		var line []byte
		var more bool
		select {
		case line, more = <-queue:
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			return errInterrupted
		}
		if !more {
			return lines.Err()
		}
		if len(chunk) == c.lines || size+cost(line) > c.bytes {
			if err := flush(); err != nil {
				return err
			}
		}
		if chunk, size = append(chunk, line), size+cost(line); len(queue) == 0 {
			if err := flush(); err != nil {
				return err
			}
		}
	}
}
