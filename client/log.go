package client

import (
	"cmp"
	"context"
	"iter"
	"math"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/internal/front/thriftio"
)

// Log is dLog, a set of append-only logs. A name is 1 to 255 bytes, and a log that was
// never appended to is empty. Positions start at 0. Every call is linearizable, and
// callers may reuse their bytes once it returns.
type Log struct{ via carrier }

// Log returns the cluster's shared log.
func (c *Client) Log() *Log { return &c.log }

// Oldest, as the position for ReadPage, Range or Follow, is that of the oldest entry kept.
const Oldest uint64 = math.MaxUint64

// longPoll bounds one wait for a log's next entry. It is below deadSilence.
const longPoll = 10 * time.Second

// A LogEntry is a value at its position.
type LogEntry struct {
	Position uint64
	Value    []byte
}

// A LogPage is up to 1 MiB of consecutive entries, or a single larger one.
type LogPage struct {
	Entries    []LogEntry // none only at the end of the log
	Next       uint64     // where to go on from
	First, End uint64     // the log holds positions First to End − 1
}

// Append adds a value to a log and returns its position. A new log can fail with ErrFull.
func (l *Log) Append(ctx context.Context, log string, value []byte) (position uint64, err error) {
	r, err := command.Run(ctx, l.via, &logcmd.Command{Kind: logcmd.Append, Logs: []string{log}, Value: value})
	if err != nil {
		return 0, err
	}
	return r.Appended[0].Position, nil
}

// MultiAppend adds values, in order, to each of some logs, all as one atomic command.
// positions[i][j] is that of values[i] in logs[j]. There may be up to 4096 values, which
// together must be within the cluster's message limit. Their bytes times the number of logs
// must be within 256 MiB.
func (l *Log) MultiAppend(ctx context.Context, logs []string, values ...[]byte) (positions [][]uint64, err error) {
	layout, err := l.via.Layout(ctx)
	if err != nil {
		return nil, err
	}
	if len(values) == 0 {
		return nil, fault.New(ErrInvalid, "there is no value to append")
	}
	var plan command.Plan
	cmd, commands := logcmd.Command{Kind: logcmd.Append, Logs: logs}, make([][]byte, len(values))
	for i := range values {
		cmd.Value = values[i]
		one, err := cmd.Plan(layout)
		if err = cmp.Or(err, plan.Add(one)); err != nil {
			return nil, err
		}
		plan.Partitions = one.Partitions
		commands[i] = cmd.Encode()
	}
	a, err := l.via.do(ctx, plan, commands...)
	if err != nil {
		return nil, err
	}
	for i := range values {
		r, err := cmd.Answer(a.results(i))
		if err != nil {
			return nil, err
		}
		positions = append(positions, thriftio.Each(r.Appended, func(at logcmd.Appended) uint64 { return at.Position }))
	}
	return positions, nil
}

// Read returns the value at a position, or ErrTrimmed or ErrPastEnd.
func (l *Log) Read(ctx context.Context, log string, position uint64) ([]byte, error) {
	r, err := command.Run(ctx, l.via, &logcmd.Command{Kind: logcmd.Read, Logs: []string{log}, Position: position})
	if err != nil {
		return nil, err
	}
	return unshared(r.Values[0]), nil
}

// Bounds returns the positions that a log holds: first to end − 1.
func (l *Log) Bounds(ctx context.Context, log string) (first, end uint64, err error) {
	r, err := command.Run(ctx, l.via, &logcmd.Command{Kind: logcmd.Info, Logs: []string{log}})
	return r.First, r.End, err
}

// A LogInfo is a log that holds positions First to End − 1.
type LogInfo struct {
	Name       string
	First, End uint64
}

// List yields every log that had been appended to when it began, in no order. It needs
// feature level 2.
func (l *Log) List(ctx context.Context) iter.Seq2[LogInfo, error] {
	return func(yield func(LogInfo, error) bool) {
		for page, more := uint64(0), true; more; more = page != 0 {
			logs, next, err := logcmd.ListPage(ctx, l.via, page)
			if err != nil {
				yield(LogInfo{}, err)
				return
			}
			for _, log := range logs {
				if !yield(LogInfo(log), nil) {
					return
				}
			}
			page = next
		}
	}
}

// Trim drops the entries below a position, or fails with ErrPastEnd. Going back does
// nothing, so it is always safe to repeat.
func (l *Log) Trim(ctx context.Context, log string, position uint64) error {
	_, err := logcmd.TrimFully(ctx, l.via, log, position)
	return err
}

// ReadPage returns entries from a position on, or ErrTrimmed or ErrPastEnd. At the end of
// the log it waits for an entry, as long as wait but at most 10 seconds.
func (l *Log) ReadPage(ctx context.Context, log string, from uint64, wait time.Duration) (LogPage, error) {
	cmd := &logcmd.Command{Kind: logcmd.Range, Logs: []string{log}, Position: from}
	if from == Oldest {
		cmd.Position, cmd.Oldest = 0, true
	}
	r, err := logcmd.ReadPage(ctx, l.via, cmd, min(wait, longPoll))
	if err != nil {
		return LogPage{}, err
	}
	page := LogPage{Entries: make([]LogEntry, len(r.Values)), Next: r.Next(), First: r.First, End: r.End}
	for i, value := range r.Values {
		page.Entries[i] = LogEntry{r.Position + uint64(i), value}
	}
	return page, nil
}

// Range yields a log's entries from a position on, at least through all that were
// acknowledged before it began. It never skips one: if a trim overtakes it, it ends
// with ErrTrimmed.
func (l *Log) Range(ctx context.Context, log string, from uint64) iter.Seq2[LogEntry, error] {
	return l.entries(ctx, log, from, 0)
}

// Follow is Range, but waits for new entries until ctx ends.
func (l *Log) Follow(ctx context.Context, log string, from uint64) iter.Seq2[LogEntry, error] {
	return l.entries(ctx, log, from, longPoll)
}

func (l *Log) entries(ctx context.Context, log string, from uint64, wait time.Duration) iter.Seq2[LogEntry, error] {
	return func(yield func(LogEntry, error) bool) {
		for next, end := from, uint64(math.MaxUint64); ; {
			page, err := l.ReadPage(ctx, log, next, wait)
			if err != nil {
				yield(LogEntry{}, err)
				return
			}
			for _, e := range page.Entries {
				if !yield(e, nil) {
					return
				}
			}
			if next, end = page.Next, min(end, page.End); wait == 0 && next >= end {
				return
			}
		}
	}
}
