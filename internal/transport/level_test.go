package transport

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// keeper is a LevelKeeper without a disk.
type keeper struct {
	level   atomic.Uint32
	failing atomic.Bool
}

func (k *keeper) Level() topology.Level { return topology.Level(k.level.Load()).Number() }

func (k *keeper) Raise(level topology.Level) error {
	if k.failing.Load() {
		return errors.New("no room")
	}
	k.level.Store(uint32(level))
	return nil
}

func (n *testNode) keeper() *keeper { return n.cfg.Levels.(*keeper) }

func (n *testNode) raise() { n.keeper().level.Store(uint32(topology.Level2)) }

func TestLevelIsRaisedBeforeAHandlerSeesTheFrame(t *testing.T) {
	for name, send := range map[string]func(a, b *testNode, seen chan<- topology.Level){
		"message": func(a, b *testNode, seen chan<- topology.Level) {
			b.Handle(2, func(topology.NodeID, []byte) { seen <- b.keeper().Level() })
			a.raise()
			a.Send(2, Bulk, 2)
		},
		"reply": func(a, b *testNode, seen chan<- topology.Level) {
			a.HandleCall(2, func(context.Context, topology.NodeID, []byte) ([]byte, error) { a.raise(); return nil, nil })
			if _, err := b.Call(context.Background(), 1, 2, nil); err == nil {
				seen <- b.keeper().Level()
			}
		},
	} {
		a, b := startPair(t)
		seen := make(chan topology.Level, 1)
		send(a, b, seen)
		if got := receive(t, seen); got != topology.Level2 {
			t.Errorf("a %s arrived while the node was at level %d", name, got)
		}
	}
}

func frameAt(level topology.Level, payload string) []byte {
	var b batch
	b.add(header{kind: kindMessage, channel: 1}, [][]byte{[]byte(payload)})
	return bytes.Join(b.seal(level), nil)
}

func TestFrameOfALevelThatCannotBeFollowedIsNotHandled(t *testing.T) {
	for cause, level := range map[string]topology.Level{"no room": topology.Level2, "a frame has feature level 15": 15} {
		b := startNode(t, 2)
		b.keeper().failing.Store(level == topology.Level2)
		c, _ := dialRaw(t, b, rawHello("x"))
		write(t, c, frameAt(level, "new"))
		awaitClosed(t, c)
		b.awaitLog(t, cause)
		if len(b.inbox) > 0 || b.keeper().Level() != topology.Level1 {
			t.Errorf("%s: %d messages were handled, at level %d", cause, len(b.inbox), b.keeper().Level())
		}
	}
}

func TestOldPeerIsCutOffWhenTheLevelRises(t *testing.T) {
	b := startNode(t, 2)
	b.HandleCall(1, func(context.Context, topology.NodeID, []byte) ([]byte, error) { b.raise(); return nil, nil })
	old := rawHello("x")
	old.newest = 1
	messages, _ := dialRaw(t, b, old)
	write(t, messages, frameAt(topology.Level1, "before"))
	receive(t, b.inbox)
	if got := b.PeerBuild(1); got != (Build{Serves: topology.Level1}) {
		t.Errorf("its build is %+v", got)
	}

	old.lane = callLane
	calls, _ := dialRaw(t, b, old)
	write(t, calls, encodeFrame(kindRequest))
	if h, _, err := readFrame(bufio.NewReader(calls), 100); err == nil {
		t.Errorf("it was sent %+v", h)
	}
	write(t, messages, frameAt(topology.Level1, "after"))
	awaitClosed(t, messages)
	if len(b.inbox) > 0 {
		t.Error("its message was handled")
	}
	if _, answer := dialRaw(t, b, old); !strings.Contains(answer.refusal, "node 2 is at feature level 2, and the mrpd of node 1 serves up to level 1") {
		t.Errorf("the answer is %q", answer.refusal)
	}
}
