package verify

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/mrpd/mrpd/internal/check/linear"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/logcmd"
)

// maxRetired bounds the logs of earlier generations that clean goes back to.
const maxRetired = 4096

// A logWorkload ends each round by trimming its logs to their ends. The history counts
// positions from there, so to the model each round starts with empty logs.
type logWorkload struct {
	names
	history *linear.Log
	bases   map[string]uint64 // where each log of this generation ended when it was last trimmed
	retired []string          // a late append may yet land in these

	mu   sync.Mutex
	ends map[string]uint64 // the highest seen in this round, from the base
}

func newLogWorkload(r *run) *logWorkload {
	return &logWorkload{bases: map[string]uint64{}, names: names{run: r, service: topology.LogService, probe: func(logs []string) []byte {
		return (&logcmd.Command{Kind: logcmd.Usage, Logs: logs}).Encode()
	}}}
}

func (w *logWorkload) begin(ctx context.Context, round int) error {
	if w.tainted.Load() {
		w.retired, w.all = append(w.retired[max(len(w.retired)-maxRetired, 0):], w.all...), nil
		clear(w.bases)
	}
	w.history, w.ends = linear.NewLog(), map[string]uint64{}
	return w.choose(ctx, round)
}

func (w *logWorkload) request(ctx context.Context, caller int) (effect, error) {
	cmd := logcmd.Command{Logs: []string{pick(w.all)}}
	w.mu.Lock()
	end := w.ends[cmd.Logs[0]]
	w.mu.Unlock()
	recent := end - min(end, rand.Uint64N(4))
	switch n := rand.IntN(20); {
	case n < 6:
		cmd.Kind, cmd.Value = logcmd.Append, w.value()
	case n < 11:
		cmd.Kind, cmd.Value, cmd.Logs = logcmd.Append, w.value(), several(w.all)
	case n < 14:
		cmd.Kind, cmd.Position = logcmd.Read, recent
	case n < 17:
		cmd.Kind, cmd.Position, cmd.Limit = logcmd.Range, recent, pick([]uint32{0, 2})
	case n < 19:
		cmd.Kind = logcmd.Info
	default:
		cmd.Kind, cmd.Position = logcmd.Trim, rand.Uint64N(end/2+1)
	}
	return effect{!cmd.ReadOnly(), w.spans(cmd.Logs)}, w.do(ctx, caller, cmd)
}

// do runs a command whose position counts from its log's base, and records it.
func (w *logWorkload) do(ctx context.Context, caller int, cmd logcmd.Command) error {
	call, base := w.history.Begin(caller, cmd), w.bases[cmd.Logs[0]]
	if !cmd.Oldest {
		cmd.Position += base
	}
	var result logcmd.Result
	results, err := w.send(ctx, caller, cmd.ReadOnly(), cmd.Encode(), cmd.Logs)
	if err == nil {
		result, err = cmd.Answer(results)
	}
	// A position below the base wraps around, and the model refuses it.
	w.mu.Lock()
	if cmd.Kind != logcmd.Append && result.Kind == cmd.Kind {
		result.First, result.End, result.Position = result.First-base, result.End-base, result.Position-base
		w.ends[cmd.Logs[0]] = max(w.ends[cmd.Logs[0]], min(result.End, 2*roundRequests))
	}
	for i := range result.Appended {
		result.Appended[i].Position -= w.bases[cmd.Logs[i]]
		w.ends[cmd.Logs[i]] = max(w.ends[cmd.Logs[i]], min(result.Appended[i].Position+1, 2*roundRequests))
	}
	w.mu.Unlock()
	return settle(&w.names, call, !cmd.ReadOnly(), result, err)
}

func (w *logWorkload) finish(ctx context.Context) error {
	err := w.persist(ctx, func(ctx context.Context) error {
		for caller := range w.clients {
			for _, log := range w.all {
				if err := w.do(ctx, caller, logcmd.Command{Kind: logcmd.Range, Logs: []string{log}, Oldest: true}); err != nil {
					return err
				}
			}
		}
		return nil
	})
	if checked := verdict(w.history.Check(w.Patience)); checked != nil {
		err = errors.Join(fmt.Errorf("%w\nPositions count from where the round began: %v", checked, w.bases), err)
	}
	if err != nil {
		return err
	}
	for _, log := range w.all {
		w.bases[log] += w.ends[log]
		// A trim that lands late goes no further than this one, so it does nothing.
		if err := w.persist(ctx, func(ctx context.Context) error { return w.clients[0].Log().Trim(ctx, log, w.bases[log]) }); err != nil {
			return err
		}
	}
	return nil
}

func (w *logWorkload) clean(ctx context.Context) error {
	logs := w.clients[0].Log()
	for _, log := range slices.Concat(w.retired, w.all) {
		first, end, err := logs.Bounds(ctx, log)
		if err == nil && first < end {
			err = logs.Trim(ctx, log, end)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
