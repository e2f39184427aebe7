package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"text/tabwriter"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/mrpd/mrpd/internal/base"
)

// errOutputClosed means that the reader of standard output has seen enough. A
// command that returns it exits quietly.
var errOutputClosed = errors.New("standard output is closed")

// An output is buffered standard output. The first error of any write comes
// from flush.
type output struct {
	w        *bufio.Writer
	encoder  *json.Encoder
	terminal bool
}

func newOutput(cmd *cobra.Command) *output {
	o := &output{w: bufio.NewWriterSize(cmd.OutOrStdout(), 64<<10), terminal: isTerminal(cmd.OutOrStdout())}
	o.encoder = json.NewEncoder(o.w)
	if o.terminal {
		o.encoder = json.NewEncoder(writerFunc(o.escapeJSON))
	}
	o.encoder.SetEscapeHTML(false)
	return o
}

func isTerminal(stream any) bool {
	f, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

func (o *output) flush() error {
	err := o.w.Flush()
	switch {
	case errors.Is(err, syscall.EPIPE):
		return errOutputClosed
	case err != nil:
		return fmt.Errorf("write to standard output: %w", err)
	}
	return nil
}

func (o *output) printf(format string, args ...any) { fmt.Fprintf(o.w, format, args...) }

// object prints v as one line of JSON.
func (o *output) object(v any) { _ = o.encoder.Encode(v) }

// escapeJSON prints a whole JSON text, with the controls that JSON lets through as escapes.
func (o *output) escapeJSON(text []byte) (int, error) {
	for _, r := range string(text) {
		if r != '\n' && actsOnTerminal(r) {
			o.printf(`\u%04x`, r)
		} else {
			_, _ = o.w.WriteRune(r)
		}
	}
	return len(text), nil
}

// line prints a user's bytes and a newline: exactly, except on a terminal.
func (o *output) line(data []byte) {
	if o.terminal {
		data = []byte(printable(string(data)))
	}
	_, _ = o.w.Write(data)
	_ = o.w.WriteByte('\n')
}

// value prints a user's bytes exactly. On a terminal it prints them as lines.
func (o *output) value(data []byte) {
	if !o.terminal {
		_, _ = o.w.Write(data)
		return
	}
	for line := range bytes.SplitSeq(bytes.TrimSuffix(data, []byte("\n")), []byte("\n")) {
		o.line(line)
	}
}

// showAll shows a page and flushes it. If ctx ends, a blocked output holds it up only briefly.
func showAll[T any](ctx context.Context, s *session, page []T, show func(T)) error {
	finishing, cancel := withGrace(ctx)
	defer cancel()
	return unlessEnded(finishing, func() error {
		for _, item := range page {
			show(item)
		}
		return s.out.flush()
	})
}

// table prints rows in aligned columns.
func (o *output) table(rows [][]any) {
	t := tabwriter.NewWriter(o.w, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			if cells[i] = strings.ReplaceAll(printable(fmt.Sprint(cell)), "\t", `\t`); cells[i] == "" {
				cells[i] = "-"
			}
		}
		fmt.Fprintln(t, strings.Join(cells, "\t"))
	}
	_ = t.Flush()
}

// printable escapes what could act on a terminal: control characters other than
// tab, text direction controls, and bytes that are not UTF-8.
func printable(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, n := utf8.DecodeRuneInString(s)
		if r == utf8.RuneError && n == 1 || actsOnTerminal(r) {
			b.WriteString(strings.Trim(strconv.QuoteToASCII(s[:n]), `"`))
		} else {
			b.WriteString(s[:n])
		}
		s = s[n:]
	}
	return b.String()
}

func actsOnTerminal(r rune) bool { return r != '\t' && unicode.In(r, unicode.Cc, unicode.Bidi_Control) }

// textOrBase64 splits bytes over two omitempty JSON fields, NAME and NAME_base64.
func textOrBase64(data []byte) (text *string, base64 []byte) {
	if !utf8.Valid(data) {
		return nil, data
	}
	return new(string(data)), nil
}

func joinIDs[ID ~uint32](ids []ID) string {
	texts := make([]string, len(ids))
	for i, id := range ids {
		texts[i] = strconv.Itoa(int(id))
	}
	return strings.Join(texts, ",")
}

func formatBytes[N ~int | ~int64 | ~uint64](n N) string { return base.FormatBytes(n) }

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }
