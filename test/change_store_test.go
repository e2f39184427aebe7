package test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/linear"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/test/harness"
)

// A storeWitness puts, reads and scans across partitions while a cluster changes, and
// records what it sees. Its clients outwait any fault, so any error is a failure.
type storeWitness struct {
	c        *changing
	history  *linear.Store
	callers  errgroup.Group
	stopping atomic.Bool
	stores   []*client.Store
}

const witnessKeys = 6

// witnessStore starts a caller at each of nodes, which knows no other but by discovery.
func (c *changing) witnessStore(nodes harness.Endpoints) *storeWitness {
	w := &storeWitness{c: c, history: linear.NewStore()}
	ctx, cancel := context.WithCancel(c.ctx)
	for i, e := range nodes {
		store := c.discovering(e).Store()
		w.stores = append(w.stores, store)
		w.callers.Go(func() error {
			for n := 0; !w.stopping.Load(); n++ {
				cmd := storecmd.Command{Kind: []storecmd.Kind{storecmd.Put, storecmd.Read, storecmd.Put, storecmd.Scan}[n%4]}
				if cmd.Kind != storecmd.Scan {
					cmd.Key, cmd.Value = fmt.Sprint("key", rand.N(witnessKeys)), fmt.Appendf(nil, "%d.%d", i, n)
				}
				if err := w.call(ctx, i, store, cmd); err != nil {
					return err
				}
				time.Sleep(10 * time.Millisecond) // keeps the history short enough to check
			}
			return nil
		})
	}
	c.t.Cleanup(func() { cancel(); _ = w.callers.Wait() }) // check reports their errors
	return w
}

// discovering returns a client that is given one node, and must learn of the others.
func (c *changing) discovering(e harness.Endpoint) *client.Client {
	c.t.Helper()
	return c.newClient(client.Config{Addrs: []string{e.ClientAddr}, Discover: true, GiveUpAfter: patience})
}

func (w *storeWitness) call(ctx context.Context, caller int, store *client.Store, cmd storecmd.Command) (err error) {
	call, result := w.history.Begin(caller, cmd), storecmd.Result{Kind: cmd.Kind}
	switch cmd.Kind {
	case storecmd.Put:
		result.Version, err = store.Put(ctx, cmd.Key, cmd.Value)
	case storecmd.Read:
		var e client.Entry
		if e, err = store.Read(ctx, cmd.Key); errors.Is(err, client.ErrNotFound) {
			result.Status, err = storecmd.NotFound, nil
		}
		result.Version, result.Value = e.Version, e.Value
	default:
		var page []client.Entry
		page, result.Next, err = store.ScanPage(ctx, client.Range{})
		for _, e := range page {
			result.Entries = append(result.Entries, storecmd.Entry{Key: e.Key, Version: e.Version, Value: e.Value})
		}
	}
	if err != nil {
		return fmt.Errorf("caller %d: %v of %q: %w", caller, cmd.Kind, cmd.Key, err)
	}
	call.End(result)
	return nil
}

// progress has each caller's client get an answer, through whichever node it can.
func (w *storeWitness) progress() {
	w.c.t.Helper()
	for i, store := range w.stores {
		w.c.must(w.call(w.c.ctx, len(w.stores)+i, store, storecmd.Command{Kind: storecmd.Scan}))
	}
}

// check stops the callers, has each scan once more, and checks the history.
func (w *storeWitness) check() {
	w.c.t.Helper()
	w.stopping.Store(true)
	w.c.must(w.callers.Wait())
	w.progress()
	report := w.history.Check(time.Minute)
	if report.Verdict != linear.Linearizable || report.Commands < 10*len(w.stores) {
		w.c.t.Fatalf("%d store commands: %s\n%s", report.Commands, report.Verdict, report.Account)
	}
	w.c.t.Logf("%d store commands are linearizable", report.Commands)
}
