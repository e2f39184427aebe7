package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/base/textfile"
)

// linesAhead bounds the lines that have been read and not yet acknowledged.
const linesAhead = 16 << 10

// A pending is a request that has been queued.
type pending[R any] interface {
	Done() <-chan struct{}
	Wait(context.Context) (R, error)
}

// pipeLines sends each line of standard input, of up to limit bytes, and prints
// each result as it comes. It stops at the first line that fails, and its error
// says which lines were sent. If standard output closes, the sending goes on.
func pipeLines[R any](ctx context.Context, s *session, limit int, send func(context.Context, []byte) (pending[R], error), show func(R)) error {
	reading, stopReading := context.WithCancel(ctx)
	defer stopReading()
	waiting, stopWaiting := withGrace(reading)
	defer stopWaiting()

	// The reader may be blocked on a terminal for ever, so nothing waits for it. The
	// lock lets the queue close without missing a line that has been sent.
	var (
		queue   = make(chan pending[R], linesAhead)
		sending sync.Mutex
		once    sync.Once
		readErr error
	)
	finish := func(err error) {
		sending.Lock()
		defer sending.Unlock()
		once.Do(func() { readErr = err; close(queue) })
	}
	context.AfterFunc(reading, func() { finish(errInterrupted) })
	go func() {
		lines := textfile.NewLines(s.cmd.InOrStdin(), limit)
		for lines.Next() {
			sending.Lock()
			p, err := send(reading, lines.Bytes())
			if err == nil {
				queue <- p
			}
			sending.Unlock()
			if reading.Err() != nil {
				return
			}
			if err != nil {
				finish(fmt.Errorf("line %d: %w", lines.Number(), err))
				return
			}
		}
		finish(lines.Err())
	}()

	var failure error
	line, sent, doubtful := 0, 0, 0 // the last line taken, surely sent, and possibly sent
	for p := range queue {
		line++
		result, err := await(waiting, s, p)
		if err == nil {
			show(result)
		} else if failure == nil {
			failure = fmt.Errorf("line %d: %w", line, err)
			stopReading()
		}
		if failure == nil {
			sent = line
		} else if err == nil || errors.Is(err, client.ErrOutcomeUnknown) {
			doubtful = line
		}
		if len(queue) == 0 {
			_ = s.out.flush() // its error is kept for the last flush
		}
	}
	if failure == nil {
		failure = readErr
	}
	if failure == nil {
		return nil
	}
	_ = s.out.flush()
	return fmt.Errorf("%w\n%s", failure, describeLines("sent", sent, doubtful))
}

// await waits for p under --timeout, having first shown what is ready.
func await[R any](ctx context.Context, s *session, p pending[R]) (R, error) {
	select {
	case <-p.Done():
		return p.Wait(ctx)
	default:
		_ = s.out.flush()
		return request(ctx, s, p.Wait)
	}
}

// describeLines says what became of the input, given the last line that was surely
// sent, and the last that possibly was. verb is the word for that.
func describeLines(verb string, sent, doubtful int) string {
	span := func(from, to int) string {
		if from == to {
			return fmt.Sprintf("line %d", from)
		}
		return fmt.Sprintf("lines %d to %d", from, to)
	}
	var parts []string
	if sent > 0 {
		parts = append(parts, strings.ToUpper(verb[:1])+verb[1:]+": "+span(1, sent)+".")
	}
	if doubtful > sent {
		parts = append(parts, "Possibly "+verb+": "+span(sent+1, doubtful)+".")
	}
	if parts == nil {
		return "No line was " + verb + "."
	}
	return fmt.Sprintf("%s Not %s: from line %d on.", strings.Join(parts, " "), verb, max(sent, doubtful)+1)
}
