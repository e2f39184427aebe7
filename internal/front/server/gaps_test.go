package server_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/node"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// A lone is a real node that is a cluster by itself, and a client of it.
type lone struct {
	*peer
	t   *testing.T
	cfg node.DevConfig
	dev *node.Dev
}

// startLone starts a node with groups 1 and 2, of which the second has more settings.
func startLone(t *testing.T, second string) *lone {
	n := &lone{t: t, cfg: node.DevConfig{Dir: t.TempDir(), File: filepath.Join(t.TempDir(), "cluster.yaml")}}
	must(t, os.WriteFile(n.cfg.File, []byte("rings: [{id: 1, acceptors: [1]}, {id: 2, acceptors: [1], "+second+"}]"), 0o600))
	n.restart()
	return n
}

func (n *lone) restart() {
	n.t.Helper()
	if n.dev != nil {
		must(n.t, n.dev.Close())
	}
	dev, err := node.StartDev(n.t.Context(), n.cfg)
	must(n.t, err)
	n.t.Cleanup(func() { dev.Close() })
	n.dev, n.peer = dev, dial(n.t, dev.ClientAddrs()[0], usual)
}

func (n *lone) send(g uint32, words string) {
	n.t.Helper()
	for word := range strings.FieldsSeq(words) {
		_, err := n.dev.Nodes()[0].Multicast(n.t.Context(), g, []byte(word))
		must(n.t, err)
	}
}

// awaitTrim waits until group 2 keeps no message.
func (n *lone) awaitTrim() {
	n.t.Helper()
	servertest.Eventually(n.t, "group 2 is trimmed", func() bool {
		status, err := n.admin.Status(n.t.Context(), &mrpd.StatusRequest{})
		must(n.t, err)
		return status.Rings[1].OldestSeq > status.Rings[1].Seq
	})
}

// takes checks what comes next from URingPaxos's queue.
func (n *lone) takes(words string) {
	n.t.Helper()
	for want := range strings.FieldsSeq(words) {
		if d, err := n.uring.Deliver(n.t.Context(), 30_000); err != nil || !d.IsSetValue() || string(d.Value.Cmd) != want {
			n.t.Fatalf("got %v, %v; want %q", d, err, want)
		}
	}
}

func TestSafeHidesNoTrim(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		ring     int32
		instance int64
		gap      bool
	}{
		"before the gap, in another ring": {1, 1, true},
		"before every message":            {2, 0, true},
		"within the gap":                  {2, 1, true},
		"at the end of the gap":           {2, 2, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := startLone(t, "retention: {time: 1s}")
			n.send(1, "a")
			n.send(2, "b c")
			n.send(1, "d")
			n.awaitTrim()
			must(t, n.uring.Safe(t.Context(), c.ring, c.instance))
			n.restart()
			if c.gap {
				wantError[appError](t, errorOf(n.uring.NbDeliver(t.Context())), "group 2 has trimmed")
			}
			if c.gap && c.ring == 2 { // where its instance was is no longer known
				n.takes("a")
			}
			n.takes("d")
		})
	}
}

func TestSafeHidesNoLoss(t *testing.T) {
	t.Parallel()
	for name, ring := range map[string]int32{"in another ring": 1, "in the ring that numbers its messages anew": 2} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := startLone(t, "storage: memory")
			n.send(1, "a b")
			n.send(2, "lost too")
			n.takes("a b lost too")
			must(t, n.uring.Safe(t.Context(), 1, 1))
			n.restart()
			n.send(2, "c d")
			must(t, n.uring.Safe(t.Context(), ring, 2))
			wantError[appError](t, errorOf(n.uring.NbDeliver(t.Context())), "group 2 may have lost")
			if ring == 2 {
				n.takes("b")
			}
			n.takes("c d")

			must(t, n.uring.Safe(t.Context(), 2, 1)) // the caller knows of the loss by now
			page, err := n.Deliver(t.Context(), &mrpd.DeliverRequest{Groups: []int32{1, 2}, Subscriber: "uringpaxos-1"})
			if err != nil || len(page.Messages) != 1 || string(page.Messages[0].Data) != "d" {
				t.Fatal(page, err)
			}
		})
	}
}

func TestASubscriberHearsOfAHistoryThatLeftNoTrace(t *testing.T) {
	t.Parallel()
	n, groups := startLone(t, "storage: memory"), []int32{1, 2}
	end, err := n.EndCursor(t.Context(), &mrpd.EndCursorRequest{Groups: []int32{1}})
	must(t, err)
	b, err := ring.CursorText.DecodeString(end.Cursor)
	must(t, err)
	cursor := ring.CursorText.EncodeToString(wire.Seal(append(wire.AppendUint(append(b[:len(b)-4], 2), uint64(1<<60)), 0))) // a note on ring 2
	must(t, errorOf(n.Acknowledge(t.Context(), &mrpd.AcknowledgeRequest{Subscriber: "s", Groups: groups, Cursor: cursor})))
	n.send(2, "a")
	wantError[*mrpd.Trimmed](t, errorOf(n.Deliver(t.Context(), &mrpd.DeliverRequest{Subscriber: "s", Groups: groups})), "group 2 may have lost")
}

func TestAcknowledgingTheOldestCursorAcceptsAGap(t *testing.T) {
	t.Parallel()
	n, ctx := startLone(t, "retention: {time: 1s}"), t.Context()
	request := &mrpd.DeliverRequest{Groups: []int32{1, 2}, Subscriber: "s"}
	acknowledge := func(cursor string) {
		t.Helper()
		must(t, errorOf(n.Acknowledge(ctx, &mrpd.AcknowledgeRequest{Subscriber: "s", Groups: request.Groups, Cursor: cursor})))
	}
	n.send(1, "a")
	page, err := n.Deliver(ctx, request)
	must(t, err)
	acknowledge(page.Cursor)
	n.send(2, "gone")
	n.awaitTrim()
	gap, ok := errors.AsType[*mrpd.Trimmed](errorOf(n.Deliver(ctx, request)))
	if !ok {
		t.Fatal("the gap was not reported")
	}
	acknowledge(gap.OldestCursor)
	must(t, errorOf(n.Deliver(ctx, request)))
}
