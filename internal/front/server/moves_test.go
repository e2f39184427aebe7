package server_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/datagram"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// A released client calls as the first release's Go client does: in format 1, with no epoch, and
// by the partitions that describe gave it.
type released struct {
	*testing.T
	*mrpd.ReplicasClient
	layout  *topology.Service
	id      mrpd.RequestId
	replyTo *mrpd.ReplyTo
}

func newReleased(t *testing.T, s *servertest.Store) *released {
	c := &released{T: t, ReplicasClient: mrpd.NewReplicasClient(dial(t, s.Addr, usual).service("Replicas"))}
	d, err := c.Describe(t.Context(), &mrpd.DescribeRequest{ServiceName: "store"})
	must(t, err)
	c.layout = &topology.Service{Range: d.ByRange, Partitions: thriftio.Each(d.Partitions, func(p *mrpd.PartitionInfo) topology.Partition {
		return topology.Partition{From: string(p.FromKey)}
	})}
	session, err := c.OpenSession(t.Context(), &mrpd.OpenSessionRequest{ServiceName: "store"})
	must(t, err)
	c.id.Session = session.Session
	return c
}

func (c *released) request(partitions []int, commands ...*storecmd.Command) *mrpd.SubmitRequest {
	c.id.Number++
	req := &mrpd.SubmitRequest{
		ServiceName: "store", Partitions: thriftio.Each(partitions, func(p int) int32 { return int32(p) }),
		Commands: thriftio.Each(commands, (*storecmd.Command).Encode), ReadOnly: commands[0].ReadOnly(),
	}
	if !req.ReadOnly {
		req.ID, req.ReplyTo = new(c.id), c.replyTo
	}
	return req
}

// send returns the combined results, with no more of a version than whether it is zero.
func (c *released) send(req *mrpd.SubmitRequest) (all []storecmd.Result) {
	c.Helper()
	resp, err := c.Submit(c.Context(), req)
	if err != nil || len(resp.Partitions) != len(req.Partitions) {
		c.Fatalf("for partitions %v: %v, %v", req.Partitions, resp, err)
	}
	for i, encoded := range req.Commands {
		cmd, _ := storecmd.Decode(encoded)
		r, err := cmd.Combine(thriftio.Each(resp.Partitions, func(p *mrpd.Results) []byte { return p.Results[i] }))
		if err != nil || r.Format2 || r.Status != storecmd.OK && len(resp.Partitions) > 1 {
			c.Fatalf("the first release cannot read the answer to %+v: %+v, %v", cmd, r, err)
		}
		r.Version = min(r.Version, 1)
		for j := range r.Entries {
			r.Entries[j].Version = 1
		}
		for j := range r.Outcomes {
			r.Outcomes[j].Version = min(r.Outcomes[j].Version, 1)
		}
		all = append(all, r)
	}
	return all
}

func add(key string) storecmd.Op { return storecmd.Op{Kind: storecmd.Add, Key: key, Delta: 1} }

func txnOf(ops ...storecmd.Op) *storecmd.Command {
	return &storecmd.Command{Kind: storecmd.Txn, Ops: ops}
}

func randomCommand(rng *rand.Rand) *storecmd.Command {
	key := func() string { return string(rune('a' + rng.IntN(26))) }
	value := []byte([]string{"1", "20", "3\n", "x"}[rng.IntN(4)])
	switch kind := storecmd.Read + storecmd.Kind(rng.IntN(10)); {
	case kind < storecmd.Scan:
		return &storecmd.Command{Kind: kind, Key: key(), Value: value}
	case kind == storecmd.Scan:
		from, to := key(), key()
		return &storecmd.Command{Kind: kind, From: min(from, to), To: max(from, to), Limit: uint32(rng.IntN(4))}
	}
	txn := txnOf()
	for range 1 + rng.IntN(3) {
		kinds := []storecmd.Kind{storecmd.Read, storecmd.Read, storecmd.Put, storecmd.Delete, storecmd.Add}
		txn.Ops = append(txn.Ops, storecmd.Op{Kind: kinds[rng.IntN(len(kinds))], Key: key(), Value: value, Delta: 1})
	}
	for range rng.IntN(3) {
		txn.Conditions = append(txn.Conditions, storecmd.Condition{Test: storecmd.Exists + storecmd.Test(rng.IntN(2)), Key: key()})
	}
	return txn
}

// randomBatch returns commands that the client would put in one.
func (c *released) randomBatch(rng *rand.Rand) (partitions []int, batch []*storecmd.Command) {
	for range 30 {
		cmd := randomCommand(rng)
		parts, err := cmd.Partitions(c.layout)
		if err == nil && (batch == nil || slices.Equal(parts, partitions) && cmd.ReadOnly() == batch[0].ReadOnly()) {
			partitions, batch = parts, append(batch, cmd)
		}
	}
	return partitions, batch
}

// scanEach lists the keys as a client does that has heard of no shared ring.
func (c *released) scanEach() (keys []string) {
	for scan := (&storecmd.Command{Kind: storecmd.Scan, Limit: 5}); ; {
		var results [][]byte
		partitions, _ := scan.Partitions(c.layout)
		for _, p := range partitions {
			results = append(results, c.send(c.request([]int{p}, scan))[0].Encode())
		}
		page, err := scan.Combine(results)
		must(c.T, err)
		keys = append(keys, thriftio.Each(page.Entries, func(e storecmd.Entry) string { return e.Key })...)
		if scan.From = page.Next; page.Next == "" {
			return keys
		}
	}
}

func TestAReleasedClientCannotTellThatKeysHaveMoved(t *testing.T) {
	hashed, ranged, gone := servertest.Hashed, servertest.Ranged, servertest.Removed
	for name, layouts := range map[string][][]topology.Partition{
		"hash from 1": {hashed(1), hashed(3), ranged(gone, gone, "")},
		"hash from 2": {hashed(2), hashed(5), ranged(gone, "", gone, "", ""), hashed(2)},
		"range":       {ranged("", "m"), ranged("", "m", "f", "t"), ranged(gone, "p", "", "c"), ranged("h", gone, "")},
	} {
		t.Run(name, func(t *testing.T) {
			service := topology.Service{Range: name == "range", Partitions: layouts[0]}
			moving := servertest.NewStore(t, service)
			old, unmoved := newReleased(t, moving), newReleased(t, servertest.NewStore(t, service))
			rng := rand.New(rand.NewPCG(1, 2))
			for i, layout := range layouts {
				if i > 0 {
					moving.Change(layout, nil)
				}
				clients := [...]*released{old, newReleased(t, moving)}
				for round := range 200 {
					c := clients[round%2]
					parts, batch := c.randomBatch(rng)
					got, want := c.send(c.request(parts, batch...)), unmoved.send(unmoved.request(parts, batch...))
					for j := range batch {
						if got, want := fmt.Sprintf("%+v", got[j]), fmt.Sprintf("%+v", want[j]); got != want {
							t.Fatalf("layout %d, %+v:\n got %s\nwant %s", i, batch[j], got, want)
						}
					}
				}
				if got, want := old.scanEach(), unmoved.scanEach(); !slices.Equal(got, want) || len(want) < 6 {
					t.Fatalf("layout %d: scans of each partition find %v, not %v", i, got, want)
				}
			}
		})
	}
}

func rangedStore(t *testing.T, froms ...string) *servertest.Store {
	return servertest.NewStore(t, topology.Service{Range: true, Partitions: servertest.Ranged(froms...)})
}

func TestARetryOfAReleasedBatchRunsOnceWhereverItsKeysGo(t *testing.T) {
	s := rangedStore(t, "")
	c := newReleased(t, s)
	guarded := txnOf(add("a"), add("z"))
	guarded.Conditions = []storecmd.Condition{{Test: storecmd.Absent, Key: "n"}}
	for i, next := range [][]string{{"", "m"}, {"", "m", "t"}, {"", "zz", "zzz"}, {"", "b", "zzz"}} {
		s.Lose.Store(new(func() { s.Change(servertest.Ranged(next...), nil) }))
		req := c.request([]int{0}, txnOf(add("n2")), guarded)
		wantError[*mrpd.Unavailable](t, errorOf(c.Submit(t.Context(), req)), "")
		for range 2 {
			r, want := c.send(req), fmt.Sprint(i+1)
			c.send(c.request([]int{0}, &storecmd.Command{Kind: storecmd.Read, Key: "z"})) // now the node has heard of the move
			if sums := slices.Concat(r[0].Outcomes, r[1].Outcomes); slices.ContainsFunc(sums, func(o storecmd.Outcome) bool { return string(o.Value) != want }) {
				t.Fatalf("after move %d: %+v", i, sums)
			}
		}
	}
}

func TestReleasedReadsOfSingleKeysStillSkipTheLog(t *testing.T) {
	s := rangedStore(t, "")
	s.Change(servertest.Ranged("", "m"), nil)
	c := newReleased(t, s)
	c.send(c.request([]int{0}, &storecmd.Command{Kind: storecmd.Read, Key: "a"}, &storecmd.Command{Kind: storecmd.Read, Key: "z"}))
	if runs := s.Runs(); len(runs) > 0 {
		t.Fatalf("%+v", runs)
	}
}

func TestAReleasedTxnKeepsToTheQuotaAfterAMove(t *testing.T) {
	s := servertest.NewStore(t, topology.Service{Range: true, Quota: 1000, Partitions: servertest.Ranged("", "m")})
	c := newReleased(t, s)
	s.Change(servertest.Ranged("", "t"), nil)
	put := func(key string, size int) storecmd.Op {
		return storecmd.Op{Kind: storecmd.Put, Key: key, Value: make([]byte, size)}
	}

	// Now in two partitions, or in one beside another txn: the refusal is its result, and nothing is written.
	for _, tooLarge := range []*storecmd.Command{txnOf(put("n", 1), put("z", 2000)), txnOf(put("z", 2000))} {
		r := c.send(c.request([]int{1}, txnOf(put("o", 1)), tooLarge))
		if keys := c.scanEach(); r[0].Status != storecmd.OK || r[1].Status != storecmd.Full || !slices.Equal(keys, []string{"o"}) {
			t.Fatalf("%+v, and the keys are %v", r, keys)
		}
	}
	// Now in one partition. The client takes a refusal of a txn that it sent to two only as an exception.
	_ = refusedFor(t, mrpd.Reason_FULL)(c.Submit(t.Context(), c.request([]int{0, 1}, txnOf(put("a", 1), put("n", 2000)))))
}

func TestARetryThatHasFilledTheQuotaItselfGetsItsResultsAfterAMove(t *testing.T) {
	put := func(key string) storecmd.Op {
		return storecmd.Op{Kind: storecmd.Put, Key: key, Value: make([]byte, 600)}
	}
	for name, layouts := range map[string][2][]string{
		"a run that was rerouted":       {{"", "m", "t"}, {"", "m", "t"}},
		"a run in the keys' last owner": {{"zz", "zzz", ""}, {"", "m", "zz"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := servertest.NewStore(t, topology.Service{Range: true, Quota: 1000, Partitions: servertest.Ranged("", "m")})
			c := newReleased(t, s)
			s.Change(servertest.Ranged(layouts[0]...), nil)
			req := c.request([]int{0, 1}, txnOf(put("a"), add("z")))
			c.send(req)
			s.Change(servertest.Ranged(layouts[1]...), nil)
			if sum := c.send(req)[0].Outcomes[1].Value; string(sum) != "1" {
				t.Fatalf("the retry returns %q", sum)
			}
		})
	}
}

func TestOnlyResultsThatAClientCanUseGoByUDP(t *testing.T) {
	s := rangedStore(t, "")
	c := newReleased(t, s)
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	defer socket.Close()
	port := int32(socket.LocalAddr().(*net.UDPAddr).Port)
	channel, err := c.OpenReplies(t.Context(), &mrpd.OpenRepliesRequest{Port: port})
	must(t, err)
	buf := make([]byte, datagram.MaxSize)
	n, err := socket.Read(buf)
	must(t, err)
	records, err := datagram.NewReader(uint64(channel.Channel), nil).Read(nil, buf[:n])
	must(t, err)
	c.replyTo = &mrpd.ReplyTo{Port: port, Channel: channel.Channel, Nonce: records[0].Body}

	s.Change(servertest.Ranged("", "m"), nil)
	for range 2 { // before the node has heard of the move, and after
		c.send(c.request([]int{0}, txnOf(add("z"))))
	}
	if resp, err := c.Submit(t.Context(), c.request([]int{0}, txnOf(add("a")))); err != nil || len(resp.Partitions) > 0 {
		t.Fatalf("a key that has stayed: %v, %v", resp, err)
	}
	for _, r := range s.Runs() {
		if r.Rerouted != (r.Partitions[0] == 1) || r.Rerouted != (r.ReplyTo == nil) {
			t.Errorf("%+v", r)
		}
	}
}

func TestABatchWithAnEpochIsToldWhetherItHasRun(t *testing.T) {
	s := rangedStore(t, "", "m")
	c := newReleased(t, s)
	inEpoch0 := func(key string) *mrpd.SubmitRequest {
		req := c.request([]int{c.layout.PartitionOf(key)}, txnOf(add(key)))
		req.Epoch = new(int64(0))
		return req
	}
	ran, ranInRemoved, lost := inEpoch0("a"), inEpoch0("z"), inEpoch0("b")
	c.send(ran)
	c.send(ranInRemoved)
	s.Change(servertest.Ranged("", "m", "a"), nil)
	if sum := c.send(ran)[0].Outcomes[0].Value; string(sum) != "1" {
		t.Fatalf("a retry returns %q", sum)
	}
	_, err := c.Submit(t.Context(), lost)
	if x, ok := errors.AsType[*mrpd.Overloaded](err); !ok || !x.GetMoved() {
		t.Fatalf("one that never ran: %v", err)
	}
	s.Change(servertest.Ranged("", servertest.Removed, "a"), nil)
	wantError[*mrpd.SessionExpired](t, errorOf(c.Submit(t.Context(), ranInRemoved)), "removed")

	lost.Epoch = new(int64(-1))
	wantError[*mrpd.InvalidRequest](t, errorOf(c.Submit(t.Context(), lost)), "negative")
	lost.Epoch, lost.ServiceName, lost.ID = nil, "own", nil
	wantError[*mrpd.InvalidRequest](t, errorOf(c.Submit(t.Context(), lost)), "newer client")
	lost.Epoch, lost.Partitions = new(int64(s.Table().Epoch)), []int32{1}
	wantError[*mrpd.InvalidRequest](t, errorOf(c.Submit(t.Context(), lost)), "owns no keys")
}

func TestPlainCallsWaitOutAMove(t *testing.T) {
	s := rangedStore(t, "")
	ctx, store := t.Context(), mrpd.NewStoreClient(dial(t, s.Addr, usual).service("Store"))
	session, err := store.OpenSession(ctx, &mrpd.OpenSessionRequest{})
	must(t, err)
	lease, err := store.GrantLease(ctx, &mrpd.GrantLeaseRequest{TTLMs: 60_000})
	must(t, err)
	key := []byte("k")
	adds := &mrpd.TxnRequest{Ops: []*mrpd.TxnOp{{Kind: mrpd.TxnKind_ADD, Key: key, Delta: 1}, {Kind: mrpd.TxnKind_ADD, Key: []byte("z"), Delta: 1}}}

	// All keys go back and forth, so each call is refused while they are frozen and again once they have moved.
	layouts := [][]string{{servertest.Removed, ""}, {"", servertest.Removed}}
	for i, call := range []func() error{
		func() error {
			return errorOf(store.Put(ctx, &mrpd.StoreWriteRequest{Key: []byte("l"), Lease: lease.Lease}))
		},
		func() error { return errorOf(store.Txn(ctx, adds)) },
		func() error { return errorOf(store.Read(ctx, &mrpd.StoreReadRequest{Key: key})) },
		func() error { return errorOf(store.Scan(ctx, &mrpd.ScanRequest{})) },
		func() error { return errorOf(store.RenewLease(ctx, &mrpd.LeaseRequest{Lease: lease.Lease})) },
		func() error { return errorOf(store.Partitions(ctx, &mrpd.PartitionsRequest{})) },
		func() error { return errorOf(store.Compact(ctx, &mrpd.CompactRequest{Revision: lease.Revision})) },
	} {
		done := make(chan error, 1)
		s.Change(servertest.Ranged(layouts[i%2]...), func() {
			before := s.Refusals.Load()
			go func() { done <- call() }()
			servertest.Eventually(t, "the call is refused", func() bool { return s.Refusals.Load() > before })
		})
		if err := <-done; err != nil {
			t.Fatalf("call %d: %v", i, err)
		}
	}

	adds.ID = &mrpd.RequestId{Session: session.Session, Number: 1}
	s.Lose.Store(new(func() { s.Change(servertest.Ranged("m", ""), nil) }))
	wantError[*mrpd.Unavailable](t, errorOf(store.Txn(ctx, adds)), fault.ErrOutcomeUnknown.Error())
	if resp, err := store.Txn(ctx, adds); err != nil || string(resp.Outcomes[0].Value) != "2" || string(resp.Outcomes[1].Value) != "2" {
		t.Fatal(resp, err)
	}
	// The lease's time is kept by partition 1, which answers last.
	_, err = store.RenewLease(ctx, &mrpd.LeaseRequest{Lease: lease.Lease})
	must(t, err)
	if keys, err := store.LeaseKeys(ctx, &mrpd.LeaseKeysRequest{Lease: lease.Lease}); err != nil || len(keys.Keys) != 1 {
		t.Fatal(keys, err)
	}
}
