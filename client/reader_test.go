package client_test

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
)

func wantRead(t *testing.T, r *client.Reader, want ...string) {
	t.Helper()
	var got []string
	for m, err := range r.All(t.Context()) {
		must(t, err)
		got = append(got, string(m.Data))
	}
	if !slices.Equal(got, want) {
		t.Fatalf("read %q, want %q", got, want)
	}
}

func TestReader(t *testing.T) {
	g, ctx := servertest.NewGroups(), t.Context()
	c := connect(t, patient, nobody, start(t, g))
	groups := []uint32{1, 2}
	named := client.Subscription{Groups: groups, Subscriber: "s"}
	wantRead(t, c.Deliver(named))
	send(t, c, "a", "", "c")

	r := c.Deliver(named)
	var first client.Message
	for m, err := range r.All(ctx) {
		must(t, err)
		if first = m; m.Seq == 1 {
			break
		}
	}
	send(t, c, "later")
	wantRead(t, r, "", "c")
	must(t, r.Ack(ctx, first.Cursor))
	wantRead(t, c.Deliver(named), "", "c", "later")
	must(t, c.Unsubscribe(ctx, "s", groups...))
	wantRead(t, c.Deliver(named), "a", "", "c", "later")

	g.Trim(2)
	r = c.Deliver(client.Subscription{Groups: groups, Cursor: first.Cursor})
	wantError(t, r.Ack(ctx, first.Cursor), "Subscriber", client.ErrInvalid)
	_, err := r.Read(ctx)
	trimmed, ok := errors.AsType[*client.Trimmed](err)
	if !ok {
		t.Fatal(err)
	}
	wantRead(t, c.Deliver(client.Subscription{Groups: groups, Cursor: trimmed.Oldest}), "c", "later")
	_, err = c.Deliver(client.Subscription{Groups: groups, Cursor: "junk"}).Read(ctx)
	wantError(t, err, "bad cursor", client.ErrInvalid)
}

// A loop that acknowledges Cursor must not acknowledge what it has yet to see.
func TestCursorKeepsPaceWithAll(t *testing.T) {
	c := connect(t, patient, start(t, servertest.NewGroups()))
	send(t, c, "a", "b", "c")
	groups, left := []uint32{1}, []string{"a", "b", "c"}
	r := c.Deliver(client.Subscription{Groups: groups})
	for _, err := range r.All(t.Context()) {
		must(t, err)
		left = left[1:]
		wantRead(t, c.Deliver(client.Subscription{Groups: groups, Cursor: r.Cursor()}), left...)
	}
	is(t, 0)(len(left), nil)
}

func TestLargestMessage(t *testing.T) {
	g := servertest.NewGroups()
	c := connect(t, patient, start(t, g), start(t, g))
	msg := bytes.Repeat([]byte("0123456789abcdef"), 1<<20)
	_, err := c.Multicast(t.Context(), 1, msg)
	must(t, err)
	page, err := c.Deliver(client.Subscription{Groups: []uint32{1}}).Read(t.Context())
	if err != nil || len(page) != 1 || !bytes.Equal(page[0].Data, msg) {
		t.Fatal(len(page), err)
	}
}

func TestFollowerOutlivesItsNodes(t *testing.T) {
	t.Parallel()
	g := servertest.NewGroups()
	stopping, first := servertest.Start(t, g.Config())
	freezing, last := servertest.NewProxy(t, start(t, g)), start(t, g)
	writer := connect(t, patient, last)
	r := connect(t, patient, first, freezing.Addr, last).Deliver(client.Subscription{Groups: []uint32{1}, Follow: true})
	ctx, cancel := context.WithTimeout(t.Context(), 25*time.Second) // less than it takes without a probe
	defer cancel()
	got := make(chan string)
	go func() {
		defer close(got)
		for m, err := range r.All(ctx) {
			if err == nil {
				got <- string(m.Data)
			}
		}
	}()
	for _, step := range []struct {
		msg    string
		strike func()
	}{
		{"a", func() { must(t, stopping.Shutdown(ctx)) }},
		{"b", func() { freezing.Frozen.Store(true) }},
	} {
		servertest.Eventually(t, "the reader waits", func() bool { return g.Polling() == 1 })
		step.strike()
		send(t, writer, step.msg)
		if m := <-got; m != step.msg {
			t.Fatalf("got %q, want %q", m, step.msg)
		}
	}
}

func TestQuietFollowerDoesNotTimeOut(t *testing.T) {
	t.Parallel()
	c := connect(t, patient, start(t, servertest.NewGroups()))
	ctx, cancel := context.WithTimeout(t.Context(), 4*time.Second)
	defer cancel()
	if page, err := c.Deliver(client.Subscription{Groups: []uint32{1}, Follow: true}).Read(ctx); len(page) != 0 || err != nil {
		t.Fatal(page, err)
	}
}
