package node

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/group"
)

// sendBatch multicasts the words of text in one batch.
func (r *rig) sendBatch(g topology.RingID, text string) {
	r.Helper()
	m := group.Multicast{Group: g}
	for word := range strings.FieldsSeq(text) {
		m.Messages = append(m.Messages, []byte(word))
	}
	pending, err := r.nodes[1].member.Load().groups.Multicast(m)
	r.must(err)
	r.must((<-pending).Err)
}

// consume is expect, and acknowledges.
func (r *rig) consume(sub client.Subscription, want string) {
	r.Helper()
	r.ack(1, sub, r.expect(1, sub, want))
}

func (r *rig) subscriber(name string) client.SubscriberInfo {
	r.Helper()
	found, unseen, err := r.via(1).Subscribers(r.ctx, name)
	if r.must(err); len(found) != 1 || len(unseen) > 0 {
		r.Fatalf("subscriber %q: %+v, without groups %v", name, found, unseen)
	}
	return found[0]
}

func (r *rig) expectBacklog(name string, want uint64) {
	r.Helper()
	if got := r.subscriber(name); got.Messages != want || got.Lost {
		r.Fatalf("%+v, want a backlog of %d", got, want)
	}
}

func (r *rig) expectInvalid(err error, cause string) {
	r.Helper()
	if !errors.Is(err, client.ErrInvalid) || !strings.Contains(err.Error(), cause) {
		r.Fatalf("got %v, want ErrInvalid with %q", err, cause)
	}
}

func TestASubscriberGoesOnInEachGroupFromWhatItAcknowledgedThere(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1]", "id: 2, acceptors: [1], retention: {acked: true}", "id: 3, acceptors: [1]")
	one, two, both := asSubscriber("s", 1), asSubscriber("s", 2), asSubscriber("s", 1, 2)
	r.send(2, "x", "y")
	r.sendBatch(1, "a b c")
	r.ack(1, one, r.read(1, one)[1].Cursor)
	r.ack(1, both, r.read(1, both)[0].Cursor)
	r.expectBacklog("s", 2)
	r.consume(both, "y c")

	r.send(2, "z")
	r.send(1, "d")
	r.consume(one, "d")
	r.consume(both, "z")

	// An acknowledgement of both that only one ring has stored counts for both.
	r.send(2, "u")
	r.send(1, "e")
	r.consume(both, "u e")
	r.must(r.via(1).Unsubscribe(r.ctx, "s", 1))
	r.ack(1, one, r.read(1, one)[0].Cursor)
	r.expect(1, both, "")

	// A subscription takes each group over as it stands.
	r.send(2, "v")
	r.send(1, "f")
	r.ack(1, one, r.expect(1, one, "b c d e f"))
	r.expect(1, two, "v")
	r.must(r.via(1).ChangeSubscription(r.ctx, "s", []uint32{3}, nil))
	r.expectBacklog("s", 1)
	r.expect(1, asSubscriber("s"), "v")
}

func TestALateAcknowledgementDoesNotUndoARewind(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1, 2, 3]", "id: 2, acceptors: [1, 2, 3]")
	plain, followed := asSubscriber("plain", 1, 2), asSubscriber("followed")
	r.send(1, "before")
	r.consume(plain, "before")
	r.must(r.via(1).ChangeSubscription(r.ctx, "followed", []uint32{1, 2}, nil))
	r.send(1, "a")
	r.send(2, "b")
	r.must(r.via(1).ChangeSubscription(r.ctx, "followed", nil, []uint32{2}))
	r.send(1, "c")
	for all, sub := range map[string]client.Subscription{"before a b c": plain, "a b c": followed} {
		late := r.expect(1, sub, "a b c")
		r.ack(1, sub, late)
		r.expectBacklog(sub.Subscriber, 0)
		r.must(r.via(2).Rewind(r.ctx, sub.Subscriber, client.Start{}))
		r.expectInvalid(r.via(3).Deliver(sub).Ack(r.ctx, late), "has been rewound")
		r.expectBacklog(sub.Subscriber, uint64(len(strings.Fields(all))))
		r.expect(3, sub, all)
	}

	r.restart(1, 2, 3)
	again := r.read(2, plain)
	r.ack(3, plain, again[1].Cursor)
	r.expect(1, plain, "b c")

	// A cursor that has counted a rewind moves no other subscriber back.
	other := asSubscriber("other", 1, 2)
	r.consume(other, "before a b c")
	r.ack(1, other, again[0].Cursor)
	r.expect(1, other, "")

	// A reader may still bring a cursor of its own, however old.
	plain.Cursor = r.read(1, inGroups("", 1, 2))[2].Cursor
	r.consume(plain, "c")
	r.expectBacklog("plain", 0)

	r.must(r.via(1).Rewind(r.ctx, "plain", client.Start{Seq: 2}, 1))
	r.consume(asSubscriber("plain", 1, 2), "a c")
	r.must(r.via(1).Rewind(r.ctx, "followed", client.Start{Now: true}))
	r.send(1, "d")
	r.consume(followed, "d")
	r.expectInvalid(r.via(1).Rewind(r.ctx, "followed", client.Start{}, 1), "as a whole")
	r.expectInvalid(r.via(1).Rewind(r.ctx, "plain", client.Start{Seq: 1}), "one group")
	r.expectInvalid(r.via(1).Rewind(r.ctx, "nobody", client.Start{}), "no subscriber")
}

func TestAReaderStartsAtATimeOrASeq(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1], learners: [1, 2]", "id: 2, acceptors: [1], learners: [1, 2]")
	from := func(start client.Start, groups ...uint32) client.Subscription {
		t.Helper()
		cursor, _, err := r.via(2).FindCursor(r.ctx, inGroups("", groups...), start)
		r.must(err)
		return inGroups(cursor, groups...)
	}
	r.sendBatch(1, "a b")
	r.send(2, "x")
	sent := time.Now()
	r.await("those are old", func() bool { return time.Since(sent) > 20*time.Millisecond })
	between := time.Now()
	r.send(1, "c")
	for seq, want := range []string{"a b c", "a b c", "b c", "c", ""} {
		r.expect(2, from(client.Start{Seq: uint64(seq)}, 1), want)
	}
	r.expect(2, from(client.Start{Since: time.Hour}, 1, 2), "a b x c")
	r.expect(2, from(client.Start{Now: true}, 1, 2), "")
	// The node counts back from when the request reaches it, so a slow one finds no message.
	r.await("a request is quick", func() bool {
		got := r.read(2, from(client.Start{Since: time.Since(between) + 10*time.Millisecond}, 1, 2))
		if len(got) > 1 || len(got) == 1 && string(got[0].Data) != "c" {
			t.Fatalf("since just before c: %+v", got)
		}
		return len(got) == 1
	})
	_, _, err := r.via(1).FindCursor(r.ctx, inGroups("", 1), client.Start{Seq: 5})
	r.expectInvalid(err, "its last is 3")
	_, _, err = r.via(1).FindCursor(r.ctx, inGroups("", 1), client.Start{Seq: 1, Now: true})
	r.expectInvalid(err, "one of")
}

func TestStatusWarnsBeforeRetentionDropsUnreadMessages(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1], retention: {size: 1MiB}")
	r.ack(1, asSubscriber("slow", 1), "")
	large := strings.Repeat("x", 200<<10)
	check := func(backlog uint64, problem string) {
		t.Helper()
		var st *client.Status
		r.await("the backlog is measured", func() bool {
			var err error
			st, err = r.via(1).Status(r.ctx)
			r.must(err)
			return st.Rings[0].Subscribers[0].Measured
		})
		said := slices.ContainsFunc(st.Problems, func(p string) bool { return strings.Contains(p, problem+` messages unread by subscriber "slow"`) })
		if got := st.Rings[0].Subscribers[0]; got.Messages != backlog || said != (problem != "") {
			t.Fatalf("%+v with the problems %q, want %d and %q", got, st.Problems, backlog, problem)
		}
	}
	r.send(1, large, large)
	check(2, "")
	r.send(1, large, large, large)
	check(5, "is about to drop")
	r.send(1, large, large)
	r.awaitTrim(1, 2)
	check(6, "has dropped")

	_, _, err := r.via(1).FindCursor(r.ctx, inGroups("", 1), client.Start{Seq: 1})
	if _, ok := errors.AsType[*client.Trimmed](err); !ok || !errors.Is(err, client.ErrTrimmed) {
		t.Fatalf("a start that is trimmed: %v", err)
	}
	r.must(r.via(1).Rewind(r.ctx, "slow", client.Start{Now: true}))
	check(0, "")
}
