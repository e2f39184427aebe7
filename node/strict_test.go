package node

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// Each ring has a node to itself, and each write a new client, so no position is carried.
func TestStrictOrderIsSwitchedWhileRunning(t *testing.T) {
	t.Parallel()
	const one, two, strict = "id: 1, acceptors: [1]", "id: 2, acceptors: [2]", ", strict: true"
	r := devRig{rig: startRig(t, one, two)}
	send := func(g topology.RingID) merge.Slot {
		r.multicast(r.client(client.ReplyThrift, topology.NodeID(g)), uint32(g))
		return r.last(g)
	}
	sendAhead := func(g topology.RingID) merge.Slot {
		member, err := r.nodes[topology.NodeID(g)].member.Load().host.Ring(g)
		r.must(err)
		r.must(member.Reach(r.ctx, merge.Wait{Ring: g, Slot: max(send(1), send(2)) + 3600e6}))
		return send(g)
	}

	first := sendAhead(1)
	if send(2) > first {
		t.Fatal("the rings are not independent")
	}
	r.must(r.apply(nil, one+strict, two+strict))
	if send(2) < first {
		t.Error("a write came before one from before the switch")
	}
	if first := sendAhead(2); send(1) < first {
		t.Error("a write came before an earlier one")
	}

	r.stop(2)
	for _, kind := range []error{fault.ErrOutcomeUnknown, fault.ErrUnavailable} {
		var err error
		r.await("ring 2's last promise has run out", func() bool {
			_, err = r.nodes[1].Multicast(r.ctx, 1, nil)
			return err != nil
		})
		if !errors.Is(err, kind) || !strings.Contains(err.Error(), "ring 2: ") {
			t.Errorf("got %v, want %v", err, kind)
		}
	}
	const named = "ring 2: it does not answer, and so holds up every strict group"
	if problems := r.nodes[1].status().Problems; !slices.Contains(problems, named) {
		t.Errorf("the status has %q", problems)
	}
	r.must(r.apply(nil, one+strict, two))
	send(1)
}

func TestAStrictStoreFollowsRealTime(t *testing.T) {
	t.Parallel()
	r := startDevRig(t, strings.Replace(apartFile, "store: {", "store: {strict: true, ", 1))
	r.outrun(4)
	r.put(r.client(client.ReplyThrift, 4), "z")
	r.put(r.client(client.ReplyThrift, 3), "a")
	r.expectAfter("another client's write", 3, 4)
	if _, strict, err := r.nodes[3].member.Load().replicas.Head(r.ctx, topology.StoreService, 0, []int{0, 1}); err != nil || !strict {
		t.Errorf("the head is strict: %v, error %v", strict, err)
	}
}
