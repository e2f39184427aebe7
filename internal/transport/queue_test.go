package transport

import (
	"bytes"
	"sync/atomic"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// The receiver reads nothing until the socket is full, so one write is cut short and the writer
// has to finish it.
func TestFlushNeverWaitsAndKeepsTheOrder(t *testing.T) {
	a, b := startPair(t)
	release := make(chan struct{})
	b.Handle(2, func(topology.NodeID, []byte) { <-release })
	a.Send(2, Bulk, 2)
	message := func(i int) []byte { return bytes.Repeat([]byte{byte(i)}, 20_001+i) }
	const count = 1000 // more than the kernel buffers
	for i := range count {
		if !a.Queue(2, Bulk, 1, message(i)[:7], message(i)[7:]) {
			t.Errorf("message %d was dropped", i)
		}
		a.Flush()
	}
	close(release)
	for i := range count {
		if !bytes.Equal(receive(t, b.inbox), message(i)) {
			t.Fatalf("message %d is out of order or damaged", i)
		}
	}
}

func TestMessagesOfOneFlushAreHandledTogether(t *testing.T) {
	a, b := startPair(t)
	var most atomic.Int64
	b.AroundMessages(func(handle func()) {
		before := len(b.inbox)
		if handle(); len(b.inbox) > before {
			most.Store(int64(len(b.inbox) - before))
		}
	})
	const count = 32
	for range count {
		a.Queue(2, Bulk, 1, []byte("m"))
	}
	a.Flush()
	await(t, "all the messages", func() bool { return len(b.inbox) == count && most.Load() > 0 })
	if most.Load() != count {
		t.Errorf("%d of %d messages were handled together", most.Load(), count)
	}
}
