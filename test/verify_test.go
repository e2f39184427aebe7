package test

import (
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/node"
	"github.com/mrpd/mrpd/test/harness"
	idl "github.com/mrpd/mrpd/thrift/mrpd"
)

type forwarder = func(harness.Message) (harness.Message, error)

func startInProcess(t *testing.T, file string) []string {
	d, err := node.StartDev(within(t, patience), node.DevConfig{Dir: t.TempDir(), File: filepath.Join(root, file)})
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	return d.ClientAddrs()
}

func runVerify(t *testing.T, addrs []string, flags ...string) (string, error) {
	return mrpd.Run(within(t, patience), nil, append([]string{"verify", "--addr", strings.Join(addrs, ",")}, flags...)...)
}

func TestVerifyPassesAndCleansUp(t *testing.T) {
	t.Parallel()
	for _, file := range []string{threeNodes, "test/testdata/independent.yaml"} {
		ctx, addrs := within(t, patience), startInProcess(t, file)
		c, err := client.New(client.Config{Addrs: addrs})
		must(t, err)
		defer c.Close()
		_, err = c.Store().Put(ctx, "mine", nil)
		must(t, err)

		var logs sync.Map
		v := startVerifier(t, t.TempDir(), proxies(t, addrs, noteLogs(&logs)))
		must(t, v.progress(ctx, "store", "bank", "watch", "log", "revisions"))
		if file == threeNodes {
			must(t, v.progress(ctx, "lock"))
		}
		must(t, v.Terminate(ctx))
		tallies, shared := v.tallies(), file == threeNodes
		if _, sent := tallies["multicast"]; sent || (tallies["store"].Spanning > 0) != shared || (tallies["bank"].Spanning > 0) != shared {
			t.Errorf("%s: the tallies are %+v", file, tallies)
		}
		if page, _, err := c.Store().ScanPage(ctx, client.Range{PerPartition: true}); err != nil || len(page) != 1 || page[0].Key != "mine" {
			t.Errorf("%s: the store holds %v (%v)", file, page, err)
		}
		var appended uint64
		for log := range logs.Range {
			first, end, err := c.Log().Bounds(ctx, log.(string))
			if appended += end; err != nil || first != end {
				t.Errorf("%s: log %s holds %d to %d (%v)", file, log, first, end, err)
			}
		}
		if appended == 0 {
			t.Errorf("%s: no log was used", file)
		}
		_, err = runVerify(t, addrs, "--group", "11")
		wantFailure(t, err, "no plain group 11")
	}
}

func noteLogs(logs *sync.Map) harness.Meddler {
	return func(call harness.Message, forward forwarder) (harness.Message, error) {
		var req idl.SubmitRequest
		var bundle idl.BundleRequest
		var commands [][]byte
		if call.Decode("Replicas:submit", &req) && req.ServiceName == "log" {
			commands = req.Commands
		}
		if call.Decode("Replicas:submitBundle", &bundle) && bundle.ServiceName == "log" {
			for _, part := range bundle.Parts {
				commands = append(commands, part.Commands...)
			}
		}
		for _, command := range commands {
			cmd, _ := logcmd.Decode(command) // the client's are valid
			for _, log := range cmd.Logs {
				logs.Store(log, true)
			}
		}
		return forward(call)
	}
}

// unbundled has the nodes refuse bundles, so that meddle sees every command in a submit.
func unbundled(meddle harness.Meddler) harness.Meddler {
	return func(call harness.Message, forward forwarder) (harness.Message, error) {
		var bundle idl.BundleRequest
		if call.Decode("Replicas:submitBundle", &bundle) {
			bundle.Parts = nil
			return forward(call.With(&bundle))
		}
		return meddle(call, forward)
	}
}

// staleReads answers a query as it was first answered. Of the store's workloads, it lies only
// to the one that checks linearizability.
func staleReads(service string) harness.Meddler {
	var answers sync.Map
	return unbundled(func(call harness.Message, forward forwarder) (harness.Message, error) {
		var req idl.SubmitRequest
		reply, err := forward(call)
		if err == nil && call.Decode("Replicas:submit", &req) && req.ReadOnly && req.ServiceName == service &&
			(service != "store" || strings.Contains(string(call), "/keys/")) {
			first, _ := answers.LoadOrStore(fmt.Sprint(req.Partitions, req.Commands), reply)
			reply = first.(harness.Message)
		}
		return reply, err
	})
}

// twice runs each write that spans partitions once more, outside its session.
func twice(service string) harness.Meddler {
	return func(call harness.Message, forward forwarder) (harness.Message, error) {
		var req idl.SubmitRequest
		if call.Decode("Replicas:submit", &req) && !req.ReadOnly && req.ServiceName == service && len(req.Partitions) > 1 {
			req.ID, req.ReplyTo = nil, nil
			if _, err := forward(call.With(&req)); err != nil {
				return nil, err
			}
		}
		return forward(call)
	}
}

// misdeliver changes each page that has several messages.
func misdeliver(change func([]*idl.Delivery) []*idl.Delivery) harness.Meddler {
	return func(call harness.Message, forward forwarder) (harness.Message, error) {
		var resp idl.DeliverResponse
		reply, err := forward(call)
		if err == nil && reply.Decode("deliver", &resp) && len(resp.Messages) > 1 {
			resp.Messages = change(resp.Messages)
			reply = reply.With(&resp)
		}
		return reply, err
	}
}

type changes = []*idl.StoreChange

// miswatch changes every page of a watch.
func miswatch(change func(changes) changes) harness.Meddler {
	return func(call harness.Message, forward forwarder) (harness.Message, error) {
		var resp idl.WatchManyResponse
		reply, err := forward(call)
		if err == nil && reply.Decode("watchMany", &resp) {
			for _, u := range resp.Updates {
				if u.Page != nil {
					u.Page.Changes = change(u.Page.Changes)
				}
			}
			reply = reply.With(&resp)
		}
		return reply, err
	}
}

// dropFromTxn keeps only the first change of each revision.
func dropFromTxn(page changes) changes {
	return slices.CompactFunc(page, func(a, b *idl.StoreChange) bool { return a.Entry.Revision == b.Entry.Revision })
}

// regroup has one reader in so many deliver group by group.
func regroup(every int32) harness.Meddler {
	var pages atomic.Int32
	return misdeliver(func(page []*idl.Delivery) []*idl.Delivery {
		if pages.Add(1)%every == 0 {
			slices.SortStableFunc(page, func(a, b *idl.Delivery) int { return int(a.Group - b.Group) })
		}
		return page
	})
}

func TestVerifyCatchesLies(t *testing.T) {
	t.Parallel()
	addrs := startInProcess(t, threeNodes)
	type page = []*idl.Delivery
	for name, lie := range map[string]struct {
		meddle harness.Meddler
		groups string
		want   []string
	}{
		"stale keys":      {staleReads("store"), "", []string{"store: violation", "No order explains"}},
		"stale logs":      {staleReads("log"), "", []string{"log: violation", "No order explains"}},
		"a txn twice":     {twice("store"), "", []string{"store: violation", "No order explains"}},
		"an append twice": {twice("log"), "", []string{"log: violation", "No order explains"}},
		"an overdraft":    {miscommand(dropGuard), "", []string{"bank: violation", "is overdrawn"}},
		"half a transfer": {miscommand(dropPayment), "", []string{"bank: violation", "has a total of"}},
		"no snapshot":     {miscommand(dropRevision), "", []string{"bank: violation", "a snapshot"}},
		"a missed change": {miswatch(func(p changes) changes { return nil }), "", []string{"watch: violation", "missed"}},
		"half a txn":      {miswatch(dropFromTxn), "", []string{"watch: violation", "where the write is"}},
		"two holders":     {hideContenders(), "", []string{"lock: violation", "two holders"}},
		"a lost message":  {misdeliver(func(p page) page { return p[:len(p)-1] }), "1", []string{"multicast: violation", "lost"}},
		"a gap":           {misdeliver(func(p page) page { return slices.Delete(p, 1, 2) }), "1", []string{"multicast: violation"}},
		"a repeat":        {misdeliver(func(p page) page { p[1].Data = p[0].Data; return p }), "1", []string{"repeated"}},
		"a swap":          {misdeliver(func(p page) page { p[0].Data, p[1].Data = p[1].Data, p[0].Data; return p }), "1", []string{"moved"}},
		"other bytes":     {misdeliver(func(p page) page { p[0].Data = append(slices.Clip(p[0].Data), 0); return p }), "1", []string{"nobody sent"}},
		"two orders":      {regroup(2), "2,3", []string{"readers disagree"}},
		"effects first":   {regroup(1), "2,3", []string{"multicast: violation", " order: readers delivered"}},

		"no history":     {noHistory(), "", []string{"revisions: violation", "a wrong snapshot"}},
		"one revision":   {renumber(sameRevision), "", []string{"revisions: violation", "one revision for two writes"}},
		"revisions fall": {renumber(backwards), "", []string{"revisions: violation", "order: client"}},
	} {
		t.Run(name, func(t *testing.T) { // in turn, so that a page holds one run's messages
			if !strings.HasPrefix(lie.want[0], "lock:") {
				lie.meddle = sparingLocks(lie.meddle)
			}
			_, err := runVerify(t, proxies(t, addrs, lie.meddle), "--duration", "2m", "--rate", "0", "--group", lie.groups)
			wantFailure(t, err, lie.want...)
		})
	}
}

func TestVerifyNeedsAnswers(t *testing.T) {
	t.Parallel()
	addrs := startInProcess(t, "test/testdata/independent.yaml")
	var writes atomic.Int64
	// loseReplies runs every write, and hides the outcome of those that lose accepts.
	loseReplies := func(lose func(*idl.SubmitRequest) bool) []string {
		return proxies(t, addrs, unbundled(func(call harness.Message, forward forwarder) (harness.Message, error) {
			var req idl.SubmitRequest
			reply, err := forward(call)
			if call.Decode("Replicas:submit", &req) && !req.ReadOnly && lose(&req) {
				return nil, io.EOF
			}
			return reply, err
		}))
	}

	_, err := runVerify(t, loseReplies(func(*idl.SubmitRequest) bool { return true }), "--reply", "thrift",
		"--duration", "1s", "--timeout", "1s", "--patience", "1s")
	wantFailure(t, err, "inconclusive")

	// Unknown outcomes alone are no failure.
	var doomed sync.Map
	v := startVerifier(t, t.TempDir(), loseReplies(func(req *idl.SubmitRequest) bool {
		lost, _ := doomed.LoadOrStore(req.ServiceName+req.ID.String(), writes.Add(1)%50 == 0)
		return lost.(bool)
	}), "--reply", "thrift", "--timeout", "1s")
	ctx := within(t, patience)
	for v.tallies()["store"].Unknown == 0 || v.tallies()["log"].Unknown == 0 {
		must(t, v.progress(ctx, "store", "log"))
	}
	must(t, v.Terminate(ctx))
}
