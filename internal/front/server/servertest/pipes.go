package servertest

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"testing"
	"time"
)

// Pipes is a listener in memory. Unlike a socket it lets the clock of package
// synctest run, so a test can meet a port's real timeouts at once.
type Pipes struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

// NewPipes returns an open listener.
func NewPipes() *Pipes { return &Pipes{conns: make(chan net.Conn), closed: make(chan struct{})} }

// Dial returns a connection once it has been accepted. The test's end closes it.
func (p *Pipes) Dial(t testing.TB) net.Conn {
	ours, theirs := net.Pipe()
	t.Cleanup(func() { ours.Close() })
	p.conns <- theirs
	return ours
}

// Accept implements net.Listener.
func (p *Pipes) Accept() (net.Conn, error) {
	select {
	case c := <-p.conns:
		return c, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

// Close implements net.Listener.
func (p *Pipes) Close() error {
	p.once.Do(func() { close(p.closed) })
	return nil
}

// Addr implements net.Listener.
func (*Pipes) Addr() net.Addr { return new(net.TCPAddr) }

// FallSilent sends some last bytes on a connection from Pipes, and then neither reads
// nor writes for limit and a second. By then the other end must have closed it.
func FallSilent(t testing.TB, c net.Conn, last string, limit time.Duration) {
	t.Helper()
	if last != "" {
		if _, err := io.WriteString(c, last); err != nil {
			t.Fatal(err)
		}
	}
	time.Sleep(limit + time.Second)
	_ = c.SetReadDeadline(time.Now().Add(time.Millisecond)) // it fails if the pipe is closed
	if _, err := c.Read(make([]byte, 1)); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the connection is still open %v after %q", limit, last)
	}
}
