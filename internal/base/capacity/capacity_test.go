package capacity

import (
	"net"
	"runtime/debug"
	"slices"
	"testing"
)

func TestDetectFollowsGosLimitAndLeavesIt(t *testing.T) {
	const limit = 100 << 20
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(limit))
	c, err := Detect()
	if err != nil || c.Memory != limit || c.Files <= 0 {
		t.Fatalf("got %+v, %v", c, err)
	}
	if now := debug.SetMemoryLimit(-1); now != limit {
		t.Fatalf("the limit has become %d", now)
	}
}

func TestInReserve(t *testing.T) {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if (Capacity{Files: 1 << 20}).InReserve(conn) || !(Capacity{Files: 4}).InReserve(conn) {
		t.Fatal("a descriptor above 2 must be in the reserve of 4 files, and not in that of a million")
	}
}

// A visitor is a connection that only notes being closed.
type visitor struct {
	net.Conn
	host   byte
	closed bool
}

func (v *visitor) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, v.host)} }
func (v *visitor) Close() error         { v.closed = true; return nil }

func TestAFloodDisplacesOnlyItself(t *testing.T) {
	l, peer := NewLobby(4), &visitor{host: 1}
	l.Enter(peer)
	var flood []*visitor
	for range 10 {
		flood = append(flood, &visitor{host: 2})
		l.Enter(flood[len(flood)-1])
	}
	firstOpen := slices.IndexFunc(flood, func(v *visitor) bool { return !v.closed })
	if peer.closed || firstOpen != 7 || flood[8].closed || flood[9].closed {
		t.Fatalf("the peer is closed: %v; the flood is open from %d on, want 7", peer.closed, firstOpen)
	}
	l.Leave(flood[0]) // which has no place to give up
	l.Leave(peer)
	if l.Enter(&visitor{host: 3}) || !l.Enter(&visitor{host: 3}) {
		t.Fatal("there must be room for exactly one more")
	}
}
