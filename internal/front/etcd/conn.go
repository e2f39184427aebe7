package etcd

import (
	"context"
	"crypto/tls"
	"io"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base/socket"
	"github.com/mrpd/mrpd/internal/cluster/pki"
)

const (
	// handshakeTimeout is all the time that a stranger gets.
	handshakeTimeout = 10 * time.Second
	// idleTimeout closes a connection that has no call, and stallTimeout one that takes no bytes.
	idleTimeout, stallTimeout = 10 * time.Minute, 30 * time.Second
	maxHeader                 = 16 << 10
	// framing is more than the headers and frames around a usual request.
	framing = 512
	// prefaceStart begins an HTTP/2 connection, and no HTTP/1 request.
	prefaceStart = "PRI"
)

// A conn is one client's connection, as the gRPC or the HTTP server sees it.
//
// Those servers bound each message, but not how many are half read or still unsent. So a conn
// estimates that, from the bytes that pass through it and the messages that they were for.
type conn struct {
	net.Conn // the socket, or TLS over it
	s        *Server
	socket   net.Conn
	peer     pki.Identity
	unread   []byte // that route has looked at

	ctx    context.Context // ends at Close
	cancel context.CancelFunc
	once   sync.Once

	arriving, leaving atomic.Int64
}

// A clientAddr is how a call finds its conn: gRPC gives a handler only the remote address.
type clientAddr struct {
	net.Addr
	conn *conn
}

func (c *conn) RemoteAddr() net.Addr { return clientAddr{c.socket.RemoteAddr(), c} }

func (s *Server) admit(nc net.Conn) {
	if !s.cfg.Front.Admit(nc) {
		_ = nc.Close()
		return
	}
	c := &conn{Conn: socket.Wrap(nc), s: s, socket: nc}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	s.mu.Lock()
	s.conns[c] = struct{}{}
	s.mu.Unlock()
	s.work.Go(c.route)
}

// route hands the connection to the server that its first bytes are for.
func (c *conn) route() {
	waiting, cancel := context.WithTimeout(c.s.stopping, handshakeTimeout)
	defer cancel()
	spare := context.AfterFunc(waiting, func() { _ = c.Close() })
	first := make([]byte, len(prefaceStart))
	err := c.secure()
	if err == nil {
		_, err = io.ReadFull(c.Conn, first)
	}
	c.unread = first
	to := c.s.toHTTP
	if string(first) == prefaceStart {
		to = c.s.toGRPC
	}
	if !spare() || err != nil || !to.give(c) {
		_ = c.Close()
	}
}

// secure runs the TLS handshake, if the node has certificates.
func (c *conn) secure() error {
	credentials := c.s.cfg.TLS
	if credentials == nil {
		return nil
	}
	secured := tls.Server(c.Conn, &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		config, err := credentials.Server(pki.ReadOnly).GetConfigForClient(hello)
		if err == nil {
			config.NextProtos = []string{"http/1.1", "h2"} // gRPC offers only the second, and curl both
		}
		return config, err
	}})
	if err := secured.Handshake(); err != nil {
		if lapsed := credentials.Lapsed(); lapsed != nil {
			c.warn("cannot serve clients until a certificate is renewed", "error", lapsed.Error())
		} else {
			c.warn("refusing a client", "error", pki.Explain(err).Error())
		}
		return err
	}
	c.Conn, c.peer = secured, pki.Peer(secured.ConnectionState())
	credentials.Saw(c.ctx, secured.ConnectionState())
	return nil
}

func (c *conn) Read(p []byte) (n int, err error) {
	if len(c.unread) > 0 {
		n = copy(p, c.unread)
		c.unread = c.unread[n:]
		return n, nil
	}
	n, err = c.Conn.Read(p)
	c.charge(&c.arriving, n)
	return n, err
}

func (c *conn) Write(p []byte) (int, error) {
	_ = c.socket.SetWriteDeadline(time.Now().Add(stallTimeout)) // if it is closed, the write says so
	n, err := c.Conn.Write(p)
	c.credit(&c.leaving, n)
	return n, err
}

// Close closes the socket itself, since closing TLS would wait for the client to read.
func (c *conn) Close() (err error) {
	c.once.Do(func() {
		c.cancel()
		c.settle()
		err = c.socket.Close()
		c.s.mu.Lock()
		delete(c.s.conns, c)
		c.s.mu.Unlock()
		c.s.cfg.Front.Leave()
	})
	return err
}

// received and sending are called for each message, with its size.
func (c *conn) received(size int) { c.credit(&c.arriving, size+framing) }
func (c *conn) sending(size int)  { c.charge(&c.leaving, size) }

func (c *conn) charge(account *atomic.Int64, n int) {
	account.Add(int64(n))
	over := c.s.transit.Add(int64(n)) > c.s.cfg.Limits.Transit
	if c.ctx.Err() != nil {
		c.settle()
	} else if over {
		c.s.shed()
	}
}

func (c *conn) credit(account *atomic.Int64, n int) {
	for {
		was := account.Load()
		if less := min(was, int64(n)); account.CompareAndSwap(was, was-less) {
			c.s.transit.Add(-less)
			return
		}
	}
}

// settle takes a closed or idle connection's bytes out of the server's sum.
func (c *conn) settle() { c.s.transit.Add(-c.arriving.Swap(0) - c.leaving.Swap(0)) }

func (c *conn) inTransit() int64 { return c.arriving.Load() + c.leaving.Load() }

func (c *conn) warn(msg string, args ...any) {
	c.s.cfg.Front.Warn(msg, append(args, "client", c.socket.RemoteAddr().String())...)
}

// shed closes the connection that has the most bytes in transit. It adds them all up again,
// since another goroutine may have just made room.
func (s *Server) shed() {
	var worst *conn
	var most, all int64
	for _, c := range s.openConns() {
		n := c.inTransit()
		if n > most {
			worst, most = c, n
		}
		all += n
	}
	if all > s.cfg.Limits.Transit {
		worst.warn("closing a connection: it has the most bytes in transit, and the node is at its limit", "bytes", most)
		_ = worst.Close()
	}
}

func (s *Server) openConns() []*conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.conns))
}

func (s *Server) closeConns() {
	for _, c := range s.openConns() {
		_ = c.Close()
	}
}

// A handoff is the net.Listener of one of the two servers that share the port.
type handoff struct {
	addr   net.Addr
	conns  chan net.Conn
	closed context.Context
	close  context.CancelFunc
}

func newHandoff(l net.Listener) *handoff {
	h := &handoff{addr: l.Addr(), conns: make(chan net.Conn)}
	h.closed, h.close = context.WithCancel(context.Background())
	return h
}

func (h *handoff) give(c net.Conn) bool {
	select {
	case h.conns <- c:
		return true
	case <-h.closed.Done():
		return false
	}
}

func (h *handoff) Accept() (net.Conn, error) {
	select {
	case c := <-h.conns:
		return c, nil
	case <-h.closed.Done():
		return nil, net.ErrClosed
	}
}

func (h *handoff) Close() error {
	h.close()
	return nil
}

func (h *handoff) Addr() net.Addr { return h.addr }
