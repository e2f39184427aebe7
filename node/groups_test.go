package node

import (
	"bytes"
	"errors"
	"runtime"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/group"
)

func TestRetentionBySizeLeavesNoSilentGap(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1], retention: {size: 1MiB}", "id: 2, acceptors: [1]")
	idle := asSubscriber("idle", 1, 2)
	r.ack(1, idle, "")
	r.send(1, "first")
	cursor := r.expect(1, inGroups("", 1, 2), "first")
	r.send(2, "kept")
	for range 8 {
		r.send(1, strings.Repeat("x", 300<<10))
	}
	r.awaitTrim(1, 6)

	r.expectGap(1, idle, 1, false)
	oldest := r.expectGap(1, inGroups(cursor, 1, 2), 1, false)
	for _, from := range []string{oldest, ""} {
		got := r.read(1, inGroups(from, 1, 2))
		if len(got) != 5 || string(got[0].Data) != "kept" || got[1].Seq != 6 || got[4].Seq != 9 {
			t.Fatalf("from %q: %d messages, want group 2's and messages 6 to 9 of group 1", from, len(got))
		}
	}
}

func TestRetentionByTimeLeavesNoSilentGap(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1], retention: {time: 1s}")
	before, err := r.via(1).End(r.ctx, 1)
	r.must(err)
	r.send(1, "a", "b")
	after, err := r.via(1).End(r.ctx, 1)
	r.must(err)
	r.awaitTrim(1, 3)
	oldest := r.expectGap(1, inGroups(before, 1), 1, false)
	for _, from := range []string{oldest, after, ""} {
		r.expect(1, inGroups(from, 1), "")
	}
}

func TestAckedTrimmingFollowsTheSlowestSubscriberThroughRestarts(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1, 2, 3], retention: {acked: true}")
	fast, slow := asSubscriber("fast", 1), asSubscriber("slow", 1)
	r.ack(1, slow, "")
	r.send(1, "a", "b", "c")
	all := r.read(2, fast)
	r.ack(2, fast, all[2].Cursor)
	r.ack(3, fast, all[0].Cursor) // it never moves back
	r.ack(3, slow, all[0].Cursor)
	r.awaitTrim(1, 2)

	r.restart(1, 2, 3)
	r.send(1, "d")
	r.expect(3, fast, "d")
	r.expect(2, slow, "b c d")
	r.must(r.via(1).Unsubscribe(r.ctx, "slow", 1))
	r.awaitTrim(1, 4)
	r.expect(2, slow, "d")
}

func TestAnOldCursorNeverMeetsASecondHistory(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1, 2, 3], storage: memory")
	r.send(1, "a")
	cursors := []string{r.expect(2, inGroups("", 1), "a")}
	r.restart(3) // a minority loses nothing
	r.send(1, "b")
	r.expect(3, inGroups(cursors[0], 1), "b")

	for _, word := range []string{"c", "d"} {
		r.restart(1, 2, 3)
		r.send(1, word)
		for i, cursor := range cursors {
			id := r.ids[i]
			r.expect(id, inGroups(r.expectGap(id, inGroups(cursor, 1), 1, true), 1), word)
		}
		cursors = append(cursors, r.expect(3, inGroups("", 1), word))
	}
}

func TestAPureLearnerReadsOldMessagesFromTheAcceptors(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1, 2, 3], learners: [4]")
	r.stop(4)
	const count = 12 // more than a member keeps in memory
	message := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, 1<<20) }
	for i := range count {
		r.send(1, string(message(i)))
	}
	r.start(4)
	r.stop(3)
	got := r.read(4, inGroups("", 1))
	for i, m := range got {
		if m.Seq != uint64(i+1) || !bytes.Equal(m.Data, message(i)) {
			t.Fatalf("message %d is seq %d with other bytes", i+1, m.Seq)
		}
	}
	if len(got) != count {
		t.Fatalf("%d messages, want %d", len(got), count)
	}
}

func TestMessagesAtAndOverTheLimit(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1], learners: [2]")
	largest := bytes.Repeat([]byte("0123456789abcdef"), 1<<20)
	_, err := r.via(2).Multicast(r.ctx, 1, largest)
	r.must(err)
	if _, err := r.nodes[1].Multicast(r.ctx, 1, append(largest, 0)); !errors.Is(err, client.ErrInvalid) || !strings.Contains(err.Error(), "limit") {
		t.Fatal(err)
	}
	r.send(1, "")
	r.restart(2)
	if got := r.read(2, inGroups("", 1)); len(got) != 2 || !bytes.Equal(got[0].Data, largest) || len(got[1].Data) != 0 {
		t.Fatalf("%d messages, want the largest and the empty one", len(got))
	}
}

func TestARetryOfASendersFirstBatchAddsNothing(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1, 2, 3]")
	submit := func(id topology.NodeID) group.Pending {
		pending, err := r.nodes[id].member.Load().groups.Multicast(group.Multicast{
			Group: 1, Sender: "sender", Number: 1, Messages: [][]byte{[]byte("a"), []byte("b")},
		})
		r.must(err)
		return pending
	}
	originals := 0
	check := func(attempts ...group.Pending) {
		for _, pending := range attempts {
			result := <-pending
			if r.must(result.Err); !result.Duplicate {
				originals++
			}
			if result.Seq != 1 {
				t.Fatalf("an attempt got seq %d", result.Seq)
			}
		}
	}
	check(submit(1), submit(2), submit(2), submit(3))
	r.restart(1, 2, 3)
	check(submit(3))
	if r.expect(1, inGroups("", 1), "a b"); originals != 1 {
		t.Fatalf("%d attempts were told that they were the first", originals)
	}
}

// It measures the process's heap, so it does not run in parallel.
func TestAReaderThatStopsCostsNoMemory(t *testing.T) {
	r := startRig(t, "id: 1, acceptors: [1], storage: memory, retention: {size: 4MiB}")
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	r.send(1, "first")
	const flood = 96 // MiB
	var gap *client.Trimmed
	for m, err := range r.nodes[1].Deliver(r.ctx, "", 1) {
		if errors.As(err, &gap) {
			break
		}
		if r.must(err); m.Seq != 1 {
			t.Fatalf("the reader went on with message %d", m.Seq)
		}
		before, message := heap(), strings.Repeat("x", 1<<20)
		for range flood {
			r.send(1, message)
		}
		r.awaitTrim(1, flood-2)
		if grown := heap() - before; grown > flood<<20/3 {
			t.Fatalf("the heap grew by %d MiB while %d MiB passed a stopped reader", grown>>20, flood)
		}
	}
	if got := r.read(1, inGroups(gap.Oldest, 1)); len(got) == 0 || got[len(got)-1].Seq != flood+1 {
		t.Fatalf("%d messages after the gap", len(got))
	}
}
