package replica

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// withOutsider adds node 9, which is in none of the service's rings.
var withOutsider = strings.Replace(apart, "rings:\n", "rings:\n  - {id: 1, acceptors: [9]}\n", 1)

func TestAnyNodeTakesAnyRequest(t *testing.T) {
	c := startCluster(t, withOutsider)
	steps := 0
	for _, via := range []topology.NodeID{1, 2, 3, 9} {
		client := c.caller(via, "store")
		client.add("a", "z")
		steps++
		c.wantValue(via, "a", steps)
		c.wantValue(via, "z", steps)
		scan, err := client.store(storecmd.Command{Kind: storecmd.Scan, To: "z", From: "a", Limit: 1})
		if err != nil || len(scan.Entries) != 1 || string(scan.Entries[0].Value) != fmt.Sprint(steps) {
			t.Errorf("node %d scans %+v, %v", via, scan, err)
		}

		// Pipelined requests without a session keep their order.
		command := add(fmt.Sprint("p", via))
		var pipeline []Pending
		for range 200 {
			p, err := c.node(via).Submit(Request{Service: "store", Partitions: []int{1}, Commands: [][]byte{command.Encode(), command.Encode()}}, Executed)
			must(t, err)
			pipeline = append(pipeline, p)
		}
		for i, p := range pipeline {
			results, err := p.Wait(c.ctx)
			must(t, err)
			if r, err := command.Combine(results[0][1:]); err != nil || string(r.Outcomes[0].Value) != fmt.Sprint(2*i+2) {
				t.Fatalf("request %d through node %d: %+v, %v", i, via, r, err)
			}
		}
	}
}

func TestRepliesAndFetch(t *testing.T) {
	c := startCluster(t, withOutsider)
	replies := make(chan Reply, 100)
	listen := func(id topology.NodeID) {
		c.node(id).OnReply(func(batch []Reply) {
			for _, r := range batch {
				replies <- r
			}
		})
	}
	for _, id := range c.spec.Nodes() {
		listen(id)
	}
	client, command := c.caller(9, "store"), add("a", "z")
	request := client.request([]int{0, 1}, false, command.Encode())
	request.ReplyTo = []byte("somewhere")

	var early sync.WaitGroup
	var fetched [2]Results
	for partition := range fetched {
		early.Go(func() {
			var err error
			if fetched[partition], err = c.node(9).Fetch(c.ctx, "store", partition, request.Session, request.Number); err != nil {
				t.Error(err)
			}
		})
	}
	for range 2 { // the retry is answered again, alike
		p, err := c.node(9).Submit(request, Decided)
		must(t, err)
		_, err = p.Wait(c.ctx)
		must(t, err)
		early.Wait()
		for range 4 {
			r := <-replies
			if r.Err != nil || string(r.To) != "somewhere" || !slices.EqualFunc(r.Results, fetched[r.Partition], bytes.Equal) {
				t.Errorf("got %+v, and fetched %q", r, fetched)
			}
		}
	}
	c.wantValue(9, "z", 1)

	client.add("a", "z") // which acknowledges the first
	if _, err := c.node(9).Fetch(c.ctx, "store", 0, request.Session, 1); !errors.Is(err, ErrResultGone) {
		t.Errorf("fetching an acknowledged request: %v", err)
	}
	ctx, cancel := context.WithTimeout(c.ctx, 10*time.Millisecond)
	defer cancel()
	if _, err := c.node(9).Fetch(ctx, "store", 0, request.Session, 7); !errors.Is(err, fault.ErrOutcomeUnknown) || !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("fetching what was never sent: %v", err)
	}

	client.session.Expires = 1
	if _, err := client.store(command); !errors.Is(err, ErrSessionExpired) {
		t.Errorf("a request in an expired session: %v", err)
	}
	c.wantValue(9, "a", 2)
}

func TestASessionOutlastsARingThatIsAhead(t *testing.T) {
	c := startCluster(t, withOutsider)
	c.wantValue(9, "a", "") // node 9 is connected
	r, err := c.node(1).rings.Ring(11)
	must(t, err)
	ahead := merge.Wait{Ring: 11, Slot: merge.Slots(c.spec.Merge.Lambda, time.Since(merge.Epoch)+time.Hour)}
	must(t, r.Reach(c.ctx, ahead))
	c.wantValue(2, "a", "")
	c.until(func() error {
		_, err := c.caller(9, "store").store(add("a"))
		return err
	})
}

func TestSessionsDoNotLingerInARingThatIsBehind(t *testing.T) {
	c := startCluster(t, `
rings: [{id: 1, acceptors: [1]}, {id: 11, acceptors: [1]}]
store: {partitions: [{ring: 11, replicas: [1]}]}
`)
	plain, err := c.node(1).rings.Ring(1)
	must(t, err)
	must(t, plain.Reach(c.ctx, merge.Wait{Ring: 1, Slot: merge.Slots(c.spec.Merge.Lambda, time.Since(merge.Epoch)+1000*time.Hour)}))
	client := c.caller(1, "store")
	client.add("a")
	own, err := c.node(1).rings.Ring(11)
	must(t, err)
	c.until(func() error {
		left := client.session.Expires - own.Progress().Frontier
		return expect(left < merge.Slots(c.spec.Merge.Lambda, executor.FarOffLives*SessionLife), "the session has %d slots left", left)
	})
}

// A retry that follows a jump of the ring's slots gets the first attempt's results.
func TestARetryOutlastsAJumpOfSlots(t *testing.T) {
	c := newCluster(t, `
rings: [{id: 11, acceptors: [1]}]
store: {partitions: [{ring: 11, replicas: [1]}], checkpoint_every: 100ms}
`)
	c.spec.Level = topology.Level2
	c.startAll()
	client, command := c.caller(1, "store"), add("a")
	request := client.request([]int{0}, false, command.Encode())
	first, err := client.retry(request)
	must(t, err)
	c.jump(1, 11, 24*time.Hour)
	c.caller(1, "store").add("z")
	c.agree()
	c.stop(1)
	c.startAll()
	again, err := client.retry(request)
	if err != nil || !bytes.Equal(again[0], first[0]) {
		t.Errorf("the retry got %q, %v, and the first attempt %q", again, err, first)
	}
	c.wantValue(1, "a", 1)
}

// jump moves a ring's slots ahead of the clock, through one of its members.
func (c *cluster) jump(via topology.NodeID, id topology.RingID, ahead time.Duration) {
	c.t.Helper()
	r, err := c.node(via).rings.Ring(id)
	must(c.t, err)
	slot := merge.Slots(c.spec.Merge.Lambda, time.Since(merge.Epoch)+ahead)
	c.until(func() error { return r.Reach(c.ctx, merge.Wait{Ring: id, Slot: slot}) })
}

// untilNear waits for a node to open a session that a ring neither refuses nor finds far off.
func (c *cluster) untilNear(via, member topology.NodeID, id topology.RingID) {
	c.t.Helper()
	r, err := c.node(member).rings.Ring(id)
	must(c.t, err)
	c.until(func() error {
		session, slot := c.caller(via, "store").session, r.Progress().Frontier
		near := slot < session.Expires && session.Expires <= slot+merge.Slots(c.spec.Merge.Lambda, executor.FarOffLives*SessionLife)
		return expect(near, "ring %d is at slot %d, and node %d opened a session until %d", id, slot, via, session.Expires)
	})
}

func TestAFastClockOpensNoFarOffSession(t *testing.T) {
	c := startCluster(t, withOutsider)
	for _, id := range c.spec.Nodes() {
		h := c.node(id)
		h.mu.Lock()
		h.clock.Jump(h.now(), merge.Slots(c.spec.Merge.Lambda, time.Since(merge.Epoch)+1000*time.Hour))
		h.mu.Unlock()
	}
	c.untilNear(1, 1, 11)
	c.untilNear(9, 1, 11)
	r, err := c.node(1).rings.Ring(11)
	must(t, err)
	if slot := r.Progress().Frontier; slot > merge.Slots(c.spec.Merge.Lambda, time.Since(merge.Epoch)+time.Hour) {
		t.Errorf("the fast clocks drove the ring to slot %d", slot)
	}
}

func TestADistantRingThatIsBehindCatchesUp(t *testing.T) {
	c := newCluster(t, `
rings: [{id: 11, acceptors: [1]}, {id: 12, acceptors: [2]}]
store: {partitions: [{ring: 11, replicas: [1]}, {ring: 12, replicas: [2]}]}
`)
	c.spec.Level = topology.Level2
	c.startAll()
	c.jump(1, 11, 1000*time.Hour)
	c.untilNear(1, 2, 12)
}

func TestAServiceReadsWhatAnyAcceptorKeeps(t *testing.T) {
	c := newCluster(t, `
rings: [{id: 11, acceptors: [1, 2]}]
store: {partitions: [{ring: 11, replicas: [3]}]}
`)
	c.start(1, 2) // with no replica, nothing else sets a trim point
	r, err := c.node(1).rings.Ring(11)
	must(t, err)
	c.until(func() error { return expect(r.Ready(), "the ring is not ready") })
	for range 2 { // the first no longer fits in memory
		done := make(chan error, 1)
		must(t, r.Submit(paxos.Run{Messages: [][]byte{make([]byte, paxos.DefaultTuning().Cache)}}, func(_ paxos.Verdict, err error) { done <- err }))
		must(t, <-done)
	}
	r.SetTrimPoint(r.Progress().Decided.Slot)
	c.until(func() error { return expect(r.Progress().Base.Seq == 2, "node 1 has yet to trim") })
	c.until(func() error {
		page, err := r.Read(c.ctx, 0, 1)
		return cmp.Or(err, expect(len(page.Entries) > 0 && page.Entries[0].Seq == 1, "the page is trimmed through slot %d", page.Trimmed))
	})
}

func TestFollow(t *testing.T) {
	c := startCluster(t, `
rings: [{id: 1, acceptors: [2]}, {id: 21, acceptors: [1]}]
log: {partitions: [{ring: 21, replicas: [1]}]}
`)
	writer := c.caller(2, "log")
	appendTo := func(log string) {
		_, err := writer.log(logcmd.Command{Kind: logcmd.Append, Logs: []string{log}, Value: []byte("v")})
		must(t, err)
	}
	appendTo("other")
	for position, via := range []topology.NodeID{1, 2} {
		tail := logcmd.Command{Kind: logcmd.Range, Logs: []string{"a"}, Position: uint64(position)}
		empty, err := c.node(via).Follow(c.ctx, "log", 0, 0, tail.Encode(), nil, patience)
		must(t, err)
		if again, err := c.node(via).Follow(c.ctx, "log", 0, 0, tail.Encode(), empty, time.Millisecond); err != nil || !bytes.Equal(again, empty) {
			t.Fatalf("with nothing new: %q, %v", again, err)
		}
		var following sync.WaitGroup
		following.Go(func() {
			result, err := c.node(via).Follow(c.ctx, "log", 0, 0, tail.Encode(), empty, patience)
			if r, _ := logcmd.DecodeResult(result); err != nil || len(r.Values) != 1 {
				t.Errorf("node %d followed to %+v, %v", via, r, err)
			}
		})
		c.until(func() error { return expect(c.node(1).runner("log", 0).followers.Load() == 1, "nobody follows") })
		appendTo("other")
		appendTo("a")
		following.Wait()
	}
}

func TestBadRequests(t *testing.T) {
	c := startCluster(t, `
rings: [{id: 1, acceptors: [1]}, {id: 2, acceptors: [1]}]
store: {partitions: [{ring: 1, replicas: [1]}, {ring: 2, replicas: [1]}]}
limits: {message: 1KiB}
`)
	client := c.caller(1, "store")
	for want, spoil := range map[string]func(*Request){
		`no service "shop"`:       func(r *Request) { r.Service = "shop" },
		"no partition 2":          func(r *Request) { r.Partitions = []int{2} },
		"no partition -1":         func(r *Request) { r.Partitions = []int{-1} },
		"names no partition":      func(r *Request) { r.Partitions = nil },
		"must rise":               func(r *Request) { r.Partitions = []int{1, 1} },
		"has no shared ring":      func(r *Request) { r.Partitions = []int{0, 1} },
		"needs a session":         func(r *Request) { r.Session = Session{} },
		"not one that a node":     func(r *Request) { r.Session.Expires = 0 },
		"not above the":           func(r *Request) { r.Acked = r.Number },
		"more than 16384 above":   func(r *Request) { r.Number += executor.Window },
		"commands, not 0":         func(r *Request) { r.Commands = nil },
		"commands have 70000":     func(r *Request) { r.Commands[0] = make([]byte, 70000) },
		"reply address has 129 b": func(r *Request) { r.ReplyTo = make([]byte, 129) },
	} {
		r := client.request([]int{0}, false, nil)
		spoil(&r)
		if _, err := client.once(r); !errors.Is(err, fault.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	client.add("a")
}

// BenchmarkHosts has 512 callers on three nodes, each with one command outstanding.
func BenchmarkHosts(b *testing.B) {
	c := newCluster(b, string(topology.Dev().Marshal()))
	c.tuning, c.rings.Cache = DefaultTuning(), 8<<20
	c.startAll()
	value := bytes.Repeat([]byte("v"), 1024)
	spec := c.spec.Service("store")
	put := func(client *caller, key string) error {
		command := storecmd.Command{Kind: storecmd.Put, Key: key, Value: value}
		_, err := client.once(client.request([]int{spec.PartitionOf(key)}, false, command.Encode()))
		return err
	}
	get := func(client *caller, key string) error {
		command := storecmd.Command{Kind: storecmd.Read, Key: key}
		_, err := c.node(client.via).Read(c.ctx, "store", 0, spec.PartitionOf(key), [][]byte{command.Encode()})
		return err
	}
	both := func(client *caller, key string) error {
		command := add(key+"a", key+"b")
		_, err := client.once(client.request([]int{0, 1}, false, command.Encode()))
		return err
	}
	for _, work := range []struct {
		name string
		do   func(*caller, string) error
	}{{"put", put}, {"get", get}, {"cross", both}} {
		for _, callers := range []int{512, 1} {
			b.Run(fmt.Sprint(work.name, "/", callers), func(b *testing.B) {
				var next atomic.Int64
				var wg sync.WaitGroup
				b.ReportAllocs()
				for i := range callers {
					client := c.caller(topology.NodeID(1+i%3), "store")
					wg.Go(func() {
						for n := next.Add(1); n <= int64(b.N); n = next.Add(1) {
							if err := work.do(client, fmt.Sprint("key", n%10000)); err != nil {
								b.Error(err)
								return
							}
						}
					})
				}
				wg.Wait()
				b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "ops/s")
			})
		}
	}
}

// A report is passed to a ring by one revision, and heard by the next.
func TestAReportMayOutliveItsRing(t *testing.T) {
	const removed = 99
	h := startCluster(t, apart).node(1)
	h.mu.Lock()
	defer h.mu.Unlock()
	if point := h.trimPoint(removed, paxos.Progress{}, false, 1, Message{Service: "store", Report: new(recovery.Report)}); point != 0 {
		t.Fatalf("the trim point is %d", point)
	}
}
