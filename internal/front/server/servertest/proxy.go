package servertest

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// A Proxy stands before a node. It can freeze or cut its connections, or lead elsewhere.
type Proxy struct {
	Addr   string
	Frozen atomic.Bool // bytes are swallowed

	mu     sync.Mutex
	target string
	conns  []net.Conn
}

// NewProxy relays to target until the test ends.
func NewProxy(t testing.TB, target string) *Proxy {
	l := Listen(t)
	p := &Proxy{Addr: l.Addr().String(), target: target}
	t.Cleanup(p.Cut)
	go func() {
		for {
			in, err := l.Accept()
			if err != nil {
				return
			}
			p.connect(in)
		}
	}()
	return p
}

func (p *Proxy) connect(in net.Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	out, err := net.Dial("tcp", p.target)
	if err != nil {
		in.Close()
		return
	}
	p.conns = append(p.conns, in, out)
	go p.relay(in, out)
	go p.relay(out, in)
}

func (p *Proxy) relay(from, to net.Conn) {
	defer to.Close()
	buf := make([]byte, 32<<10)
	for {
		n, err := from.Read(buf)
		if err == nil && !p.Frozen.Load() {
			_, err = to.Write(buf[:n])
		}
		if err != nil {
			return
		}
	}
}

// Redirect cuts the connections, and has new ones lead to target.
func (p *Proxy) Redirect(target string) {
	p.mu.Lock()
	p.target = target
	p.mu.Unlock()
	p.Cut()
}

// Cut closes the connections that are open.
func (p *Proxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.conns {
		c.Close()
	}
	p.conns = nil
}
