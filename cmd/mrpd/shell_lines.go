package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/base/textfile"
)

// linesAhead bounds the lines that have been read and not yet acknowledged.
const linesAhead = 16 << 10

// binaryWarning returns a function that warns once, at the first line that is not text.
func binaryWarning(s *session) func(number int, line []byte) {
	warned := false
	return func(number int, line []byte) {
		if !warned && (!utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0) {
			warned = true
			s.cmd.PrintErrf("mrpd: line %d is not text; the input is being split at its newlines, which are dropped. Use --raw to keep it whole.\n", number)
		}
	}
}

// pipeLines sends each line of standard input as a message, and prints
// each seq as it comes. It stops at the first line that fails, and its error
// says which lines were sent. If standard output closes, the sending goes on.
func pipeLines(ctx context.Context, s *session, pipeline *client.Pipeline, show func(seq uint64)) error {
	limit, err := request(ctx, s, s.MessageLimit)
	if err != nil {
		return err
	}
	promptIfTerminal(s)
	reading, stopReading := context.WithCancel(ctx)
	defer stopReading()
	waiting, stopWaiting := withGrace(reading)
	defer stopWaiting()

	// The reader may be blocked on a terminal for ever, so nothing waits for it. The
	// lock lets the queue close without missing a line that has been sent.
	var (
		queue   = make(chan *client.Pending, linesAhead)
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
		lines, warn := textfile.NewLines(s.cmd.InOrStdin(), limit), binaryWarning(s)
		for lines.Next() {
			sending.Lock()
			p, err := pipeline.Send(reading, lines.Bytes())
			if err == nil {
				warn(lines.Number(), lines.Bytes())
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
		seq, err := await(waiting, s, p)
		if err == nil {
			show(seq)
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
	if failure = cmp.Or(failure, readErr); failure == nil {
		return nil
	}
	_ = s.out.flush()
	return fmt.Errorf("%w\n%s", failure, describeLines("sent", sent, doubtful))
}

// await waits for p under --timeout, having first shown what is ready.
func await(ctx context.Context, s *session, p *client.Pending) (seq uint64, _ error) {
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
