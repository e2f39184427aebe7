package main

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
)

func newLogCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "log",
		Short: "Append to and read the shared logs",
		Example: `  mrpd log append events started
  mrpd log tail events --follow`,
	}
	cmd.AddCommand(newLogAppendCommand(), newLogReadCommand(), newLogTailCommand(), newLogListCommand(), newLogTrimCommand())
	return cmd
}

func newLogAppendCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "append LOG[,LOG…] [VALUE]",
		Short: "Add entries to a log, or atomically to several",
		Long: `Adds VALUE to each log and prints its positions, which start at 0. Without VALUE,
each line of standard input is an entry, empty ones too, and they keep their order.`,
		Example: `  mrpd log append events started
  mrpd log append orders,audit 'order 7' --json
  mrpd log append events < events.txt`,
		Args: takes(1, 2),
	}
	raw := cmd.Flags().Bool("raw", false, "append all of standard input as one entry, byte for byte")
	return serviceCommand(cmd, func(ctx context.Context, s *session, args []string) error {
		logs := splitList(args[0])
		if len(args) == 1 && !*raw {
			return appendLines(ctx, s, logs)
		}
		value, err := valueOrInput(ctx, s, args[1:])
		if err != nil {
			return err
		}
		return appendValues(ctx, s, logs, value)
	})
}

// appendLines has one request outstanding, so what reaches the logs is always the start
// of the input. If standard output closes, it goes on.
func appendLines(ctx context.Context, s *session, logs []string) error {
	limit, err := request(ctx, s, s.MessageLimit)
	if err != nil {
		return err
	}
	promptIfTerminal(s)
	appended, doubtful, warn := 0, 0, binaryWarning(s)
	chunks := chunking{line: limit, lines: 2048, bytes: min(limit, 1<<20), overhead: 16 + len(strings.Join(logs, ", "))}
	err = eachChunk(ctx, s.cmd.InOrStdin(), chunks, func(ctx context.Context, first int, lines [][]byte) error {
		for i, line := range lines {
			warn(first+i, line)
		}
		err := appendValues(ctx, s, logs, lines...)
		_ = s.out.flush() // its error is kept for the last flush
		if errors.Is(err, client.ErrOutcomeUnknown) {
			doubtful = appended + len(lines)
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", first, err)
		}
		appended += len(lines)
		return nil
	})
	if err != nil {
		return fmt.Errorf("%w\n%s", err, describeLines("appended", appended, doubtful))
	}
	return nil
}

func appendValues(ctx context.Context, s *session, logs []string, values ...[]byte) error {
	all, err := request(ctx, s, func(ctx context.Context) ([][]uint64, error) { return s.Log().MultiAppend(ctx, logs, values...) })
	for _, positions := range all {
		printPositions(s, logs, positions)
	}
	return err
}

func printPositions(s *session, logs []string, positions []uint64) {
	if !s.json {
		parts := make([]string, len(logs))
		for i, log := range logs {
			parts[i] = fmt.Sprintf("log %s position %d", printable(log), positions[i])
		}
		s.out.printf("%s\n", strings.Join(parts, ", "))
		return
	}
	line := struct {
		Text   map[string]uint64 `json:"positions"`
		Base64 map[string]uint64 `json:"positions_base64,omitempty"`
	}{map[string]uint64{}, map[string]uint64{}}
	for i, log := range logs {
		if utf8.ValidString(log) {
			line.Text[log] = positions[i]
		} else {
			line.Base64[base64.StdEncoding.EncodeToString([]byte(log))] = positions[i]
		}
	}
	s.result(line)
}

// logEntryOf returns an entry as --json prints it.
func logEntryOf(log string, e client.LogEntry) any {
	line := struct {
		Log         *string `json:"log,omitempty"`
		LogBase64   []byte  `json:"log_base64,omitempty"`
		Position    uint64  `json:"position"`
		Value       *string `json:"value,omitempty"`
		ValueBase64 []byte  `json:"value_base64,omitempty"`
	}{Position: e.Position}
	line.Log, line.LogBase64 = textOrBase64([]byte(log))
	line.Value, line.ValueBase64 = textOrBase64(e.Value)
	return line
}

func newLogReadCommand() *cobra.Command {
	return serviceCommand(&cobra.Command{
		Use:   "read LOG POSITION",
		Short: "Print one entry",
		Long: `Prints the entry's bytes, exactly. On a terminal, control characters are escaped and
a newline is added. The exit status is 3 if the position is trimmed or past the end.`,
		Example: `  mrpd log read events 0
  mrpd log read events 0 --json`,
		Args: takes(2, 2),
	}, func(ctx context.Context, s *session, args []string) error {
		position, err := parsePosition(args[1])
		if err != nil {
			return err
		}
		value, err := request(ctx, s, func(ctx context.Context) ([]byte, error) { return s.Log().Read(ctx, args[0], position) })
		switch {
		case err != nil:
			return err
		case s.json:
			s.result(logEntryOf(args[0], client.LogEntry{Position: position, Value: value}))
		default:
			s.out.value(value)
		}
		return nil
	})
}

func newLogTailCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "tail LOG",
		Short: "Print a log's entries",
		Long: `Prints each entry and a newline, from the oldest one kept through all that were
acknowledged before it began. If a trim overtakes it, the exit status is 3.`,
		Example: `  mrpd log tail events
  mrpd log tail events -n 10
  mrpd log tail events --from 100 --follow --json`,
		Args: takes(1, 1),
	}
	start := cmd.Flags().String("from", "", "start at `POSITION`")
	last := cmd.Flags().Uint64P("last", "n", 0, "start at the last `N` entries")
	withoutTwins(cmd, "last")
	follow := cmd.Flags().BoolP("follow", "f", false, "wait for new entries until interrupted")
	return serviceCommand(cmd, func(ctx context.Context, s *session, args []string) (err error) {
		from := client.Oldest
		switch hasFrom, hasLast := cmd.Flags().Changed("from"), cmd.Flags().Changed("last"); {
		case hasFrom && hasLast:
			err = usageError("give only one of --from and -n")
		case hasFrom:
			from, err = parsePosition(*start)
		case hasLast:
			from, err = request(ctx, s, func(ctx context.Context) (uint64, error) {
				first, end, err := s.Log().Bounds(ctx, args[0])
				return end - min(*last, end-first), err
			})
		}
		if err != nil {
			return err
		}
		return tail(ctx, s, args[0], from, *follow)
	})
}

func tail(ctx context.Context, s *session, log string, from uint64, follow bool) error {
	var wait time.Duration
	if follow {
		wait = s.timeout / 4
	}
	for end := client.Oldest; ; {
		page, err := request(ctx, s, func(ctx context.Context) (client.LogPage, error) { return s.Log().ReadPage(ctx, log, from, wait) })
		if follow && ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return err
		}
		err = showAll(ctx, s, page.Entries, func(e client.LogEntry) {
			if s.json {
				s.out.object(logEntryOf(log, e))
			} else {
				s.out.line(e.Value)
			}
		})
		if from, end = page.Next, min(end, page.End); err != nil || !follow && from >= end {
			return err
		}
	}
}

func newLogTrimCommand() *cobra.Command {
	return serviceCommand(&cobra.Command{
		Use:     "trim LOG POSITION",
		Short:   "Drop the entries below a position",
		Long:    "Drops the entries below POSITION, for good. The exit status is 3 if it is past the end.",
		Example: "  mrpd log trim events 100",
		Args:    takes(2, 2),
	}, func(ctx context.Context, s *session, args []string) error {
		position, err := parsePosition(args[1])
		if err != nil {
			return err
		}
		_, err = request(ctx, s, func(ctx context.Context) (any, error) { return nil, s.Log().Trim(ctx, args[0], position) })
		return err
	})
}
