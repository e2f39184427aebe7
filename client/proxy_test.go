package client_test

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/mrpd/mrpd/internal/server/servertest"
)

// A proxy stands before a node, and can freeze or cut its connections.
type proxy struct {
	addr   string
	frozen atomic.Bool // bytes are swallowed

	mu    sync.Mutex
	conns []net.Conn
}

func newProxy(t *testing.T, target string) *proxy {
	l := servertest.Listen(t)
	p := &proxy{addr: l.Addr().String()}
	t.Cleanup(p.cut)
	go func() {
		for {
			in, err := l.Accept()
			if err != nil {
				return
			}
			out, err := net.Dial("tcp", target)
			if err != nil {
				in.Close()
				continue
			}
			p.mu.Lock()
			p.conns = append(p.conns, in, out)
			p.mu.Unlock()
			go p.relay(in, out)
			go p.relay(out, in)
		}
	}()
	return p
}

func (p *proxy) relay(from, to net.Conn) {
	defer to.Close()
	buf := make([]byte, 32<<10)
	for {
		n, err := from.Read(buf)
		if err == nil && !p.frozen.Load() {
			_, err = to.Write(buf[:n])
		}
		if err != nil {
			return
		}
	}
}

func (p *proxy) cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.conns {
		c.Close()
	}
	p.conns = nil
}
