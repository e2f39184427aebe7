package verify

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/linear"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// A storeWorkload starts each round with its keys absent, and ends it by deleting them.
type storeWorkload struct {
	names
	history *linear.Store

	mu       sync.Mutex
	versions map[string]uint64 // the last seen, so that a compare-and-set often succeeds
}

func newStoreWorkload(r *run) *storeWorkload {
	return &storeWorkload{names: names{run: r, service: topology.StoreService, folder: "keys/", probe: func(keys []string) []byte {
		return readAll(keys).Encode()
	}}}
}

func readAll(keys []string) *storecmd.Command {
	cmd := &storecmd.Command{Kind: storecmd.Txn}
	for _, key := range keys {
		cmd.Ops = append(cmd.Ops, storecmd.Op{Kind: storecmd.Read, Key: key})
	}
	return cmd
}

func (w *storeWorkload) begin(ctx context.Context, round int) error {
	w.history, w.versions = linear.NewStore(), map[string]uint64{}
	return w.choose(ctx, round)
}

func (w *storeWorkload) request(ctx context.Context, caller int) (effect, error) {
	cmd := w.command()
	keys := slices.Collect(cmd.Keys)
	if cmd.Kind == storecmd.Scan {
		keys = w.all
	}
	return effect{!cmd.ReadOnly(), w.spans(keys)}, w.do(ctx, caller, cmd)
}

func (w *storeWorkload) command() *storecmd.Command {
	key := pick(w.all)
	w.mu.Lock()
	version := w.versions[key]
	w.mu.Unlock()
	switch n := rand.IntN(20); {
	case n < 5:
		return &storecmd.Command{Kind: storecmd.Read, Key: key}
	case n < 9:
		kind := pick([]storecmd.Kind{storecmd.Insert, storecmd.Update, storecmd.Put, storecmd.Delete})
		return &storecmd.Command{Kind: kind, Key: key, Value: w.value()}
	case n < 12:
		return &storecmd.Command{Kind: storecmd.Put, Key: key, Value: w.value(), IfVersion: &version}
	case n < 14:
		return &storecmd.Command{Kind: storecmd.Scan, Prefix: w.stem(), From: pick([]string{"", key}), Limit: pick([]uint32{0, 0, 2})}
	case n < 15:
		return readAll(several(w.all))
	case n < 17:
		cmd := w.txn(w.inUse[slices.IndexFunc(w.inUse, func(keys []string) bool { return slices.Contains(keys, key) })])
		test := pick([]storecmd.Test{storecmd.VersionIs, storecmd.Exists, storecmd.Absent})
		cmd.Conditions = []storecmd.Condition{{Test: test, Key: key, Version: version}}
		// Its keys were in one partition when they were chosen. Format 1 refuses it once they have moved apart.
		cmd.Format2 = w.level >= topology.Level2
		return cmd
	default:
		return w.txn(several(w.all))
	}
}

func (w *storeWorkload) txn(keys []string) *storecmd.Command {
	cmd := &storecmd.Command{Kind: storecmd.Txn}
	for _, key := range keys {
		kind := pick([]storecmd.Kind{storecmd.Read, storecmd.Put, storecmd.Put, storecmd.Add, storecmd.Add, storecmd.Delete})
		cmd.Ops = append(cmd.Ops, storecmd.Op{Kind: kind, Key: key, Value: w.value(), Delta: 1 + rand.Int64N(9)})
	}
	return cmd
}

// do runs a command and records it.
func (w *storeWorkload) do(ctx context.Context, caller int, cmd *storecmd.Command) error {
	call := w.history.Begin(caller, *cmd)
	result, err := w.execute(ctx, caller, cmd)
	if err = settle(&w.names, call, !cmd.ReadOnly(), result, err); err == nil && cmd.Key != "" {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.versions[cmd.Key] = result.Version
	}
	return err
}

func (w *storeWorkload) execute(ctx context.Context, caller int, cmd *storecmd.Command) (storecmd.Result, error) {
	if cmd.Kind == storecmd.Scan {
		// Without a shared ring, the round's keys are in one partition, so this is still atomic.
		page, next, err := w.client(caller).Store().ScanPage(ctx, client.Range{From: cmd.From, Prefix: cmd.Prefix, Limit: int(cmd.Limit), PerPartition: true})
		result := storecmd.Result{Kind: cmd.Kind, Next: next}
		for _, e := range page {
			result.Entries = append(result.Entries, storecmd.Entry{Key: e.Key, Version: e.Version, Value: e.Value})
		}
		return result, err
	}
	mayBeVotedOn := cmd.Format2 && len(cmd.Conditions) > 0 // so it must be ordered, even if it only reads
	results, err := w.send(ctx, caller, cmd.ReadOnly() && !mayBeVotedOn, cmd.Encode(), slices.Collect(cmd.Keys))
	if err != nil {
		return storecmd.Result{}, err
	}
	return cmd.Answer(results)
}

func (w *storeWorkload) finish(ctx context.Context) error {
	err := w.persist(ctx, func(ctx context.Context) error {
		for caller := range w.clients {
			for _, keys := range w.inUse { // one partition at a time, so that the node's own replica answers
				if err := w.do(ctx, caller, readAll(keys)); err != nil {
					return err
				}
			}
		}
		return nil
	})
	if err := errors.Join(verdict(w.history.Check(w.Patience)), err); err != nil {
		return err
	}
	return w.persist(ctx, func(ctx context.Context) error { return w.remove(ctx, w.all) })
}

func (w *storeWorkload) remove(ctx context.Context, keys []string) error {
	for _, key := range keys {
		err := w.clients[0].Store().Delete(ctx, key)
		if errors.Is(err, client.ErrOutcomeUnknown) {
			w.tainted.Store(true)
		}
		if err != nil && !errors.Is(err, client.ErrNotFound) {
			return err
		}
	}
	return nil
}

// clean removes what writes of unknown outcome have made since their rounds ended.
func (w *storeWorkload) clean(ctx context.Context) error {
	for e, err := range w.clients[0].Store().Scan(ctx, client.Range{Prefix: w.prefix + w.folder, PerPartition: true}) {
		if err == nil {
			err = w.remove(ctx, []string{e.Key})
		}
		if err != nil {
			return err
		}
	}
	return nil
}
