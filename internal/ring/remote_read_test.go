package ring

import (
	"context"
	"log/slog"
	"maps"
	"net"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/transport"
)

type fixedLevel struct{}

func (fixedLevel) Level() topology.Level      { return topology.Level2 }
func (fixedLevel) Raise(topology.Level) error { return nil }

// remoteRing returns node 1's member of a ring whose acceptors, nodes 2 and 3, are up and
// answer every read with one of pages each.
func remoteRing(t *testing.T, pages [2]Page) *Ring {
	nets, addrs := map[topology.NodeID]*transport.Transport{}, map[topology.NodeID]string{}
	for _, id := range []topology.NodeID{1, 2, 3} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		n := transport.New(transport.Config{ClusterID: "test", Self: id, Listener: listener, Logger: slog.New(slog.DiscardHandler), Levels: fixedLevel{}})
		t.Cleanup(func() { _ = n.Close() })
		n.HandleCall(channelRead, func(context.Context, topology.NodeID, []byte) ([]byte, error) { return pages[id-2].encode(), nil })
		nets[id], addrs[id] = n, listener.Addr().String()
	}
	for id, n := range nets {
		peers := maps.Clone(addrs)
		delete(peers, id)
		n.SetPeers(peers)
		n.Start()
	}
	spec := topology.Ring{ID: 1, Acceptors: []topology.NodeID{2, 3}, Learners: []topology.NodeID{1}}
	core, err := paxos.New(paxos.Config{Self: 1, Ring: spec, Tuning: paxos.DefaultTuning()}, paxos.Stored{})
	if err != nil {
		t.Fatal(err)
	}
	deadline := time.Now().Add(time.Minute)
	for _, id := range spec.Acceptors {
		core.Step(id, new(paxos.Heartbeat))
		for {
			if _, err := nets[1].Call(t.Context(), id, channelRead, nil); err == nil {
				break
			} else if time.Now().After(deadline) {
				t.Fatal(err)
			}
			time.Sleep(time.Millisecond)
		}
	}
	r := &Ring{id: spec.ID, core: core, host: &Host{cfg: Config{Self: 1, Transport: nets[1]}}}
	r.config.Store(&config{spec: spec})
	return r
}

func TestARemoteReadTakesTheMostThatAnyAcceptorOfItsHistoryKeeps(t *testing.T) {
	forked, kept := samplePage(), samplePage()
	kept.Fork = paxos.Fork{}
	for name, c := range map[string]struct {
		pages [2]Page
		want  Page
	}{
		"one has trimmed":         {[2]Page{{Trimmed: 70}, kept}, kept},
		"both have trimmed":       {[2]Page{{Trimmed: 50}, {Trimmed: 70}}, Page{Trimmed: 50}},
		"one has another history": {[2]Page{forked, {Trimmed: 70}}, Page{Trimmed: 70}},
	} {
		got, err := remoteRing(t, c.pages).readRemote(t.Context(), Query{MaxBytes: 1})
		if err != nil || len(got.Entries) != len(c.want.Entries) || got.Trimmed != c.want.Trimmed {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}
