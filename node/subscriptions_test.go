package node

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/apache/thrift/lib/go/thrift"
	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/thrift/uringpaxos"
)

func (r *rig) add(id topology.NodeID, name string, groups ...uint32) {
	r.Helper()
	r.must(r.via(id).ChangeSubscription(r.ctx, name, groups, nil))
}

func (r *rig) drop(id topology.NodeID, name string, groups ...uint32) {
	r.Helper()
	r.must(r.via(id).ChangeSubscription(r.ctx, name, nil, groups))
}

func TestAChangeFallsBetweenTheMessagesBeforeAndAfterIt(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1, 2, 3]", "id: 2, acceptors: [2, 3, 1], lead: 100ms", "id: 3, acceptors: [3, 1, 2]")
	sub := asSubscriber("s")
	r.send(2, "no")
	r.add(1, "s", 2)
	r.send(2, "a")
	r.send(1, "no")
	r.add(2, "s", 1, 2)
	r.add(3, "s", 1) // a repeat
	r.send(1, "b")
	r.drop(3, "s", 1, 2) // the ring that orders the changes too, which leaves none
	r.send(1, "no")
	r.send(2, "no")
	r.add(1, "s", 3)
	r.send(3, "c")
	for _, id := range r.ids {
		r.expect(id, sub, "a b c")
	}
	all := r.read(1, sub)
	r.ack(2, sub, all[1].Cursor)

	r.restart(1, 2, 3)
	r.expect(3, sub, "c")
	r.expect(1, client.Subscription{Subscriber: "s", Cursor: all[0].Cursor}, "b c") // a member that is behind
	if got, found, err := r.via(2).Subscriber(r.ctx, "s"); err != nil || !found || !slices.Equal(got.Groups, []uint32{3}) || got.Cursor != all[1].Cursor {
		t.Fatal(got, found, err)
	}

	r.must(r.via(1).Unsubscribe(r.ctx, "s"))
	if _, err := r.tryRead(2, sub); !errors.Is(err, client.ErrInvalid) || !strings.Contains(err.Error(), "no subscription") {
		t.Fatal(err)
	}
	r.add(3, "s", 3)
	r.expectGap(1, client.Subscription{Subscriber: "s", Cursor: all[0].Cursor}, 1, false)
}

func TestMembersAgreeThroughConcurrentChanges(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1, 2, 3], storage: memory", "id: 2, acceptors: [2, 3, 1], storage: memory", "id: 3, acceptors: [3, 1, 2], storage: memory")
	r.add(1, "s", 2)
	var members, senders, changers errgroup.Group
	sending, stopSending := context.WithCancel(r.ctx)
	defer stopSending()
	sequences := make([][]string, len(r.ids))
	for i, id := range r.ids {
		c, n := r.via(id), r.nodes[id]
		members.Go(func() error {
			for m, err := range c.Deliver(client.Subscription{Subscriber: "s", Follow: true}).All(r.ctx) {
				if sequences[i] = append(sequences[i], fmt.Sprint(m.Group, ":", m.Seq)); err != nil || string(m.Data) == "end" {
					return err
				}
			}
			return nil
		})
		senders.Go(func() (err error) {
			for err == nil && sending.Err() == nil {
				_, err = n.Multicast(r.ctx, uint32(id), nil)
			}
			return err
		})
		changers.Go(func() (err error) {
			random := rand.New(rand.NewPCG(uint64(id), 0))
			for round := 0; round < 15 && err == nil; round++ {
				groups := random.Perm(3)
				err = c.ChangeSubscription(r.ctx, "s", []uint32{uint32(groups[0] + 1)}, []uint32{uint32(groups[1] + 1)})
			}
			return err
		})
	}
	err := changers.Wait()
	stopSending()
	r.must(errors.Join(err, senders.Wait()))
	r.add(1, "s", 1, 2, 3)
	r.send(3, "end")
	r.must(members.Wait())

	var late []string
	for _, m := range r.read(2, asSubscriber("s")) {
		late = append(late, fmt.Sprint(m.Group, ":", m.Seq))
	}
	for i, got := range sequences {
		if !slices.Equal(got, late) {
			t.Errorf("the member on node %d delivered %d messages, and a later one another sequence of %d", i+1, len(got), len(late))
		}
	}
	if all := r.read(1, inGroups("", 1, 2, 3)); len(late) < 2 || len(late) >= len(all) {
		t.Errorf("the subscription had %d of %d messages", len(late), len(all))
	}
}

func TestARingIsHeldFromItsAddingUntilItsDropIsAcknowledged(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1]", "id: 2, acceptors: [1], retention: {acked: true}")
	sub, other := asSubscriber("s"), asSubscriber("other", 2)
	r.send(2, "before")
	r.add(1, "s", 1, 2)
	r.send(2, "a")
	r.drop(1, "s", 2)
	r.send(2, "after")
	r.send(1, "b")
	r.ack(1, other, r.read(1, other)[0].Cursor)
	end, err := r.via(1).End(r.ctx, 2)
	r.must(err)
	r.ack(1, other, end)
	r.awaitTrim(2, 2)
	r.ack(1, sub, r.expect(1, sub, "a b"))
	r.awaitTrim(2, 4)
	r.expect(1, sub, "")
	if got := r.ringStatus(1, 2).Subscribers; len(got) != 1 {
		t.Fatalf("the dropped ring still has the subscribers %v", got)
	}
}

func TestTheFirstChangeTakesOverANamedSubscriber(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1]", "id: 2, acceptors: [1]", "id: 3, acceptors: [1]")
	r.send(2, "a", "b")
	r.send(1, "no")
	r.send(3, "no")
	r.ack(1, asSubscriber("s", 2), r.read(1, asSubscriber("s", 2))[0].Cursor)
	r.add(1, "s", 3)
	r.send(3, "c")
	r.expect(1, asSubscriber("s"), "b c")

	for _, bad := range []struct {
		name      string
		add, drop []uint32
		cause     string
	}{
		{"s", []uint32{9}, nil, "unknown group 9"},
		{"s", nil, []uint32{9}, "unknown group 9"},
		{"s", []uint32{1}, []uint32{1}, "both"},
		{"", []uint32{1}, nil, "name"},
		{"nobody", nil, []uint32{1}, "no subscription"},
	} {
		if err := r.via(1).ChangeSubscription(r.ctx, bad.name, bad.add, bad.drop); !errors.Is(err, client.ErrInvalid) || !strings.Contains(err.Error(), bad.cause) {
			t.Errorf("%+v: %v", bad, err)
		}
	}
}

func TestAPlanForgetsOnlyWhatIsAcknowledged(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1], storage: memory")
	sub, groups := asSubscriber("s"), r.nodes[1].member.Load().groups
	r.add(1, "s", 1)
	r.send(1, "a", "b")
	first := r.read(1, sub)[0].Cursor
	toggle, full := group.Change{Subscriber: "s", Drop: []topology.RingID{1}}, error(nil)
	for full == nil {
		if full = groups.Change(r.ctx, toggle); full == nil {
			toggle.Add, toggle.Drop = toggle.Drop, toggle.Add
		}
	}
	if !errors.Is(full, client.ErrInvalid) || !strings.Contains(full.Error(), "acknowledges") {
		t.Fatal(full)
	}
	r.expect(1, sub, "a b")
	end, err := groups.SubscriptionEnd(r.ctx, "s")
	r.must(err)
	r.ack(1, sub, end)
	r.must(groups.Change(r.ctx, toggle))
	oldest := r.expectGap(1, client.Subscription{Subscriber: "s", Cursor: first}, 1, false)
	r.expect(1, client.Subscription{Subscriber: "s", Cursor: oldest}, "")
}

func TestASubscriptionReportsOnlyTheLossesAfterARingWasAdded(t *testing.T) {
	t.Parallel()
	r := startRig(t, "id: 1, acceptors: [1]", "id: 2, acceptors: [1], storage: memory")
	sub := asSubscriber("s")
	r.add(1, "s", 1)
	r.send(2, "no")
	r.restart(1)
	r.add(1, "s", 2)
	r.send(2, "a")
	r.ack(1, sub, r.expect(1, sub, "a"))
	r.restart(1)
	r.send(2, "b")
	sub.Cursor = r.expectGap(1, sub, 2, true)
	r.expect(1, sub, "b")
}

func (r *rig) uring(id topology.NodeID) *uringpaxos.URingPaxosClient {
	r.Helper()
	transport := thrift.NewTFramedTransportConf(thrift.NewTSocketConf(r.nodes[id].ClientAddr(), nil), nil)
	r.must(transport.Open())
	r.Cleanup(func() { _ = transport.Close() })
	return uringpaxos.NewURingPaxosClientFactory(transport, thrift.NewTBinaryProtocolFactoryConf(nil))
}

func TestURingPaxosControlsChangeASetOfLearners(t *testing.T) {
	t.Parallel()
	r := newRig(t, "id: 1, acceptors: [1], learners: [1, 2]", "id: 2, acceptors: [1], learners: [1, 2]")
	r.set = new(uint32(7))
	r.start(1, 2)
	control := func(kind uringpaxos.ControlType, set, ring int32) {
		t.Helper()
		if n, err := r.uring(2).Propose(r.ctx, &uringpaxos.Value{Control: &uringpaxos.Control{Type: kind, Group: set, Ring: ring}}); n != 0 || err != nil {
			t.Fatal(n, err)
		}
	}
	expect := func(id topology.NodeID, words string) {
		t.Helper()
		u := r.uring(id)
		for _, want := range strings.Fields(words) {
			if d, err := u.Deliver(r.ctx, 60_000); err != nil || !d.IsSetValue() || string(d.Value.Cmd) != want {
				t.Fatalf("node %d delivered %v, %v; want %q", id, d, err, want)
			}
		}
	}
	r.send(1, "a")
	expect(1, "a")
	control(uringpaxos.ControlType_PREPARE, 7, 2)
	control(uringpaxos.ControlType_SUBSCRIBE, 8, 2) // another set
	r.send(2, "no")
	control(uringpaxos.ControlType_SUBSCRIBE, 7, 2)
	r.send(2, "b")
	control(uringpaxos.ControlType_UNSUBSCRIBE, 7, 1)
	r.send(1, "no")
	r.send(2, "c")
	expect(1, "b c")
	r.must(r.uring(1).Safe(r.ctx, 2, 2))
	expect(2, "a b c") // each member has its own position
	r.restart(1)
	expect(1, "c")
}
