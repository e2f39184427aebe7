package transport

import (
	"net"
	"testing"
	"time"
)

// The flood's handshakes have no deadline here, so a peer that waited for one would wait for ever.
func TestUnfinishedHandshakesDoNotShutOutAPeer(t *testing.T) {
	const limit = 4
	a := startNode(t, 1, func(cfg *Config) {
		cfg.Limits = DefaultLimits()
		cfg.Limits.Handshakes = limit
		cfg.Listener = patientListener{cfg.Listener}
	})
	for range 4 * limit {
		c, err := net.Dial("tcp", a.addr)
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
	}
	a.awaitLog(t, "closed an unfinished handshake")
	b := startNode(t, 2)
	b.SetPeers(peers{1: a.addr})
	await(t, "the peer to connect", func() bool { return b.Send(1, Bulk, 1, []byte("through")) })
	receive(t, a.inbox)
}

type patientListener struct{ net.Listener }

func (l patientListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	return patientConn{c}, err
}

type patientConn struct{ net.Conn }

func (patientConn) SetDeadline(time.Time) error { return nil }
