package node

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/causal"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/test/harness"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// apartFile has no node in two rings but node 5, which only learns two groups. So nothing
// but a position that is carried can order one ring after another.
const apartFile = `
rings:
  - {id: 1, acceptors: [1], proposers: [1], learners: [1, 5], storage: memory}
  - {id: 2, acceptors: [2], proposers: [2], learners: [2, 5], storage: memory}
  - {id: 3, acceptors: [3], storage: memory}
  - {id: 4, acceptors: [4], storage: memory}
store: {partitioning: range, partitions: [{ring: 3, replicas: [3]}, {ring: 4, replicas: [4], from: m}]}
merge: {m: 3}`

// A devRig is a Dev whose ring n has its coordinator on node n.
type devRig struct {
	*rig
	dev *Dev
}

func startDevRig(t *testing.T, file string) devRig {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	r, path := &rig{T: t, ctx: ctx, nodes: map[topology.NodeID]*Node{}}, filepath.Join(t.TempDir(), "cluster.yaml")
	r.must(os.WriteFile(path, []byte(file), 0o600))
	dev, err := StartDev(ctx, DevConfig{Dir: t.TempDir(), File: path})
	r.must(err)
	t.Cleanup(func() { r.must(dev.Close()) })
	for _, n := range dev.Nodes() {
		r.nodes[n.id] = n
	}
	return devRig{r, dev}
}

func (r devRig) client(reply client.ReplyMode, ids ...topology.NodeID) *client.Client {
	r.Helper()
	cfg := client.Config{Reply: reply}
	for _, id := range ids {
		cfg.Addrs = append(cfg.Addrs, r.nodes[id].ClientAddr())
	}
	c, err := client.New(cfg)
	r.must(err)
	r.Cleanup(func() { c.Close() })
	return c
}

// last returns the slot of a ring's last batch.
func (r devRig) last(id topology.RingID) merge.Slot {
	member, err := r.nodes[topology.NodeID(id)].member.Load().host.Ring(id)
	r.must(err)
	return member.Progress().Decided.DataSlot
}

// outrun puts a ring's clock ten seconds ahead of all that the four have ordered, as failovers do.
func (r devRig) outrun(id topology.RingID) {
	r.Helper()
	member, err := r.nodes[topology.NodeID(id)].member.Load().host.Ring(id)
	r.must(err)
	slot := max(r.last(1), r.last(2), r.last(3), r.last(4), merge.Slots(1e6, time.Since(merge.Epoch))) + 10e6
	r.must(member.Reach(r.ctx, merge.Wait{Ring: id, Slot: slot}))
}

func (r devRig) expectAfter(what string, effect, cause topology.RingID) {
	r.Helper()
	a, z := merge.Position{Slot: r.last(cause), Ring: cause}, merge.Position{Slot: r.last(effect), Ring: effect}
	if (merge.Order{M: 3}).Compare(z, a) <= 0 {
		r.Errorf("after %s at %v, the next write was ordered at %v", what, a, z)
	}
}

func (r devRig) multicast(c *client.Client, g uint32) {
	r.Helper()
	_, err := c.Multicast(r.ctx, g, nil)
	r.must(err)
}

func (r devRig) put(c *client.Client, key string) {
	r.Helper()
	_, err := c.Store().Put(r.ctx, key, nil)
	r.must(err)
}

func TestCausesComeBeforeTheirEffects(t *testing.T) {
	r := startDevRig(t, apartFile)

	c := r.client(client.ReplyThrift, 1, 2)
	r.outrun(2)
	r.multicast(c, 2)
	r.multicast(c, 1)
	r.expectAfter("an acknowledgement", 1, 2)

	// Node 1 forwards these to the store's rings, and the replicas answer.
	for _, reply := range []client.ReplyMode{client.ReplyThrift, client.ReplyUDP} {
		c := r.client(reply, 1)
		r.outrun(4)
		r.put(c, "z")
		r.put(c, "a")
		r.expectAfter(fmt.Sprint("a write answered by ", reply), 3, 4)
	}

	// A datagram can come before the node's own response, so it must have a position too.
	proxy, err := harness.StartProxy(r.nodes[4].ClientAddr(), withoutPositions)
	r.must(err)
	defer proxy.Close()
	byDatagram, err := client.New(client.Config{Addrs: []string{proxy.Addr()}, Reply: client.ReplyUDP})
	r.must(err)
	defer byDatagram.Close()
	r.outrun(4)
	r.put(byDatagram, "z")
	r.must(c.After(r.ctx, byDatagram.Position()))
	r.multicast(c, 1)
	r.expectAfter("a datagram", 1, 4)

	r.outrun(3)
	r.put(r.client(client.ReplyThrift, 3), "a")
	_, err = c.Store().Read(r.ctx, "a")
	r.must(err)
	r.multicast(c, 2)
	r.expectAfter("a read", 2, 3)

	r.outrun(1)
	_, err = r.nodes[1].Multicast(r.ctx, 1, nil)
	r.must(err)
	r.must(r.nodes[2].After(r.ctx, r.nodes[1].Position()))
	_, err = r.nodes[2].Multicast(r.ctx, 2, nil)
	r.must(err)
	r.expectAfter("an embedded node's multicast", 2, 1)

	for _, byCursor := range []bool{false, true} {
		r.outrun(1)
		r.multicast(r.client(client.ReplyThrift, 1), 1)
		reader, writer := r.client(client.ReplyThrift, 5), r.client(client.ReplyThrift, 4)
		page, err := reader.Deliver(inGroups("", 1)).Read(r.ctx)
		r.must(err)
		position := reader.Position()
		if byCursor {
			position = page[len(page)-1].Cursor
		}
		r.must(writer.After(r.ctx, position))
		r.put(writer, "z")
		r.expectAfter("a delivery to another client", 4, 1)
	}

	// A caller with generated code, who learns of a key by a refusal.
	r.outrun(3)
	r.put(r.client(client.ReplyThrift, 3), "a")
	_, err = mrpd.NewStoreClient(r.thrift(3, "Store")).Insert(r.ctx, &mrpd.StoreWriteRequest{Key: []byte("a")})
	refused, ok := errors.AsType[*mrpd.Refused](err)
	if !ok {
		t.Fatalf("an insert of a present key gave %v", err)
	}
	resp, err := mrpd.NewMulticastClient(r.thrift(2, "Multicast")).Multicast(r.ctx,
		&mrpd.MulticastRequest{Group: 2, Messages: [][]byte{nil}, After: refused.CausalPosition})
	r.must(err)
	r.expectAfter("a refusal", 2, 3)
	if resp.GetCausalPosition() <= refused.GetCausalPosition() {
		t.Errorf("position %q came after %q", resp.GetCausalPosition(), refused.GetCausalPosition())
	}
}

// withoutPositions takes the position out of each response to a submit.
func withoutPositions(call harness.Message, forward func(harness.Message) (harness.Message, error)) (harness.Message, error) {
	var resp mrpd.SubmitResponse
	reply, err := forward(call)
	if err == nil && reply.Decode("submit", &resp) {
		resp.CausalPosition = nil
		reply = reply.With(&resp)
	}
	return reply, err
}

func (r devRig) thrift(id topology.NodeID, service string) thrift.TClient {
	r.Helper()
	conn, err := net.Dial("tcp", r.nodes[id].ClientAddr())
	r.must(err)
	r.Cleanup(func() { conn.Close() })
	p := thrift.NewTCompactProtocolConf(thrift.NewTFramedTransportConf(thrift.NewTSocketFromConnConf(conn, nil), nil), nil)
	return thrift.NewTStandardClient(p, thrift.NewTMultiplexedProtocol(p, service))
}

func TestABadPositionMovesNoClock(t *testing.T) {
	r := startDevRig(t, apartFile)
	c := r.client(client.ReplyThrift, 1)
	r.multicast(c, 1)
	good, first := c.Position(), r.last(1)
	ours := causal.Scheme{Order: merge.Order{M: 3}, Tag: wire.Checksum([]byte(r.nodes[1].clusterID()))}
	theirs := causal.Scheme{Order: ours.Order, Tag: ours.Tag + 1}
	const hour = 3600e6
	for position, cause := range map[string]string{
		"yesterday":                "not one that mrpd issued",
		good[:len(good)-4]:         "cut short",
		good[:9] + "z" + good[10:]: "altered",
		theirs.Format(merge.Position{Slot: first, Ring: 1}):       "another cluster",
		ours.Format(merge.Position{Slot: first + hour, Ring: 2}):  "ring 2 has never reached it",
		ours.Format(merge.Position{Slot: first + hour, Ring: 77}): "no ring 77",
		ours.Format(merge.Position{Slot: 1 << 63, Ring: 1}):       "",
	} {
		if err := c.After(r.ctx, position); !errors.Is(err, client.ErrInvalid) || !strings.Contains(err.Error(), cause) {
			t.Errorf("After(%q) gave %v, want ErrInvalid and %q", position, err, cause)
		}
		_, err := mrpd.NewMulticastClient(r.thrift(1, "Multicast")).Multicast(r.ctx, &mrpd.MulticastRequest{Group: 1, Messages: [][]byte{nil}, After: &position})
		if x, ok := errors.AsType[*mrpd.InvalidRequest](err); !ok || !x.GetBadPosition() {
			t.Errorf("a multicast after %q gave %v", position, err)
		}
	}
	if r.last(1) != first || c.Position() != good {
		t.Fatalf("the ring went from slot %d to %d, and the client from %q to %q", first, r.last(1), good, c.Position())
	}
	r.multicast(c, 1)
	if r.last(1) > first+hour/2 {
		t.Errorf("the ring jumped from slot %d to %d", first, r.last(1))
	}
}

// A call with a reply address returns once its write is decided, before any replica has shown that.
func TestAWriteThatIsOnlyDecidedIsWithinItsPosition(t *testing.T) {
	r := startDevRig(t, `
rings: [{id: 1, acceptors: [1], storage: memory, lead: 200ms}]
store: {partitions: [{ring: 1, replicas: [2]}]}`)
	m, put := r.nodes[1].member.Load(), storecmd.Command{Kind: storecmd.Put, Key: "a"}
	pending, err := m.replicas.Submit(replica.Request{Service: topology.StoreService, Partitions: []int{0}, Commands: [][]byte{put.Encode()}}, replica.Decided)
	r.must(err)
	_, err = pending.Wait(r.ctx)
	r.must(err)
	if mark := m.host.Causal().Mark(); mark.Slot < r.last(1) {
		t.Errorf("a write at slot %d is acknowledged with the position %v", r.last(1), mark)
	}
}

// A multicast to a ring with a lead comes before what follows it.
func TestALeadIsWaitedOut(t *testing.T) {
	const lead, pairs = 100 * time.Millisecond, 4
	r := startDevRig(t, fmt.Sprintf(`rings: [{id: 1, acceptors: [1], storage: memory}, {id: 2, acceptors: [1], storage: memory, lead: %v}]`, lead))
	c := r.client(client.ReplyThrift, 1)
	var want []uint32
	for range pairs {
		r.multicast(c, 2)
		r.multicast(c, 1)
		want = append(want, 2, 1)
		var got []uint32
		for _, m := range r.read(1, inGroups("", 1, 2)) { // a merged reader has the rings ask each other to skip
			got = append(got, m.Group)
		}
		if !slices.Equal(got, want) {
			t.Fatalf("sent to groups %v, and delivered %v", want, got)
		}
	}
}
