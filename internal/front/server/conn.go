package server

import (
	"bufio"
	"context"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/socket"
	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/front/thriftio"
)

const (
	// maxPipeline bounds a connection's unanswered requests.
	maxPipeline = 64
	// linger is how long a closing connection waits for the client to close too.
	// Closing with unread input sends a reset, which can destroy the last replies.
	linger = 250 * time.Millisecond
)

// A conn is one client's connection.
//
// One goroutine at a time is its reader. The reader serves the request that it
// has read; a handler that must wait calls yield, which starts the next reader.
// So requests start in order, and none changes goroutine. The reader that meets
// the end of the input waits for the others and closes the connection.
//
// One goroutine that has answered stays as a spare, to be the next reader. A client
// with one request at a time so has two that take turns, and their stacks stay grown.
type conn struct {
	s      *Server
	nc     net.Conn
	stream io.ReadWriter // nc, or TLS over it; set with peer before the first request
	peer   pki.Identity
	excess bool // over Limits.Conns: its first request is refused

	ctx      context.Context // ends when replies can no longer be sent
	cancel   context.CancelFunc
	polls    context.Context // ends sooner: when no more requests will be read
	endPolls context.CancelFunc
	slots    chan struct{} // one for each unanswered request

	// These belong to the reader.
	in       *bufio.Reader
	protocol thriftio.Protocol
	framed   bool
	last     chan struct{} // closed once the latest request is answered
	expects  string        // the cluster that a ping has named, if one has
	unnoted  int           // bytes read since reading was set
	bundle   *bundle       // the latest; the call that has the turn may use it too
	watches  connWatches

	// mayIdle marks a client of URingPaxos, which would never connect again if it were closed
	// for being idle. TCP's keep-alives still end the connection if the client has died.
	mayIdle atomic.Bool

	relief   chan struct{} // makes the spare goroutine the reader; closed with the connection
	hasSpare atomic.Bool   // a goroutine waits for relief, or is about to

	rest     atomic.Int64 // nanoseconds to wait before the next request, from the brake
	calls    atomic.Int32 // unanswered requests
	allowed  atomic.Int64 // request bytes held under the allowance
	budgeted atomic.Int64 // and from the server's budget

	active, reading, writing progressTime
}

func newConn(s *Server, nc net.Conn, excess bool) *conn {
	c := &conn{s: s, nc: nc, stream: socket.Wrap(nc), excess: excess, slots: make(chan struct{}, maxPipeline), last: make(chan struct{})}
	close(c.last)
	c.relief = make(chan struct{}, 1)
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.polls, c.endPolls = context.WithCancel(c.ctx)
	c.in = bufio.NewReaderSize(c, 16<<10)
	c.active.set(s)
	return c
}

func (c *conn) start() {
	if c.secure() && c.detect() {
		c.serve()
	} else {
		c.close()
	}
}

// serve makes this goroutine the reader.
func (c *conn) serve() {
	for {
		c.slots <- struct{}{}
		_, err := c.in.Peek(1)
		if rest := c.rest.Swap(0); rest > 0 {
			_ = base.Sleep(c.polls, time.Duration(rest))
		}
		if err != nil || c.polls.Err() != nil {
			break
		}
		if int(c.s.calls.Load()) >= c.s.cfg.Limits.Pipelined {
			<-c.last
		}
		k := c.newCall()
		more := k.run()
		if k.yielded && !c.standBy() {
			return
		}
		if !k.yielded && (!more || c.excess) {
			break
		}
	}
	c.close()
}

// standBy makes this goroutine the spare, unless there is one. It reports whether it has
// then become the reader.
func (c *conn) standBy() (reader bool) {
	if c.hasSpare.CompareAndSwap(false, true) {
		_, reader = <-c.relief
	}
	return reader
}

// handOver makes another goroutine the reader.
func (c *conn) handOver() {
	if c.hasSpare.CompareAndSwap(true, false) {
		c.relief <- struct{}{}
	} else {
		go c.serve()
	}
}

func (c *conn) close() {
	c.reading.clear()
	c.endPolls()
	close(c.relief)
	<-c.last
	c.bundle.close()
	c.watches.close()
	if half, ok := c.nc.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = c.nc.SetReadDeadline(time.Now().Add(linger))
		_, _ = io.Copy(io.Discard, c.nc)
	}
	c.abort()
	c.s.forget(c)
}

// stopReading lets the requests in flight finish, and starts no more.
func (c *conn) stopReading() {
	c.endPolls()
	_ = c.nc.SetReadDeadline(time.Now())
}

// abort makes everything that the connection is doing fail.
func (c *conn) abort() {
	c.cancel()
	_ = c.nc.Close()
}

// Read feeds c.in, and notes progress within a request.
func (c *conn) Read(p []byte) (int, error) {
	n, err := c.stream.Read(p)
	if c.unnoted += n; c.unnoted >= stride && c.reading.at.Load() != 0 {
		c.unnoted = 0
		c.reading.set(c.s)
	}
	return n, err
}

// write sends b. The caller must have the turn.
func (c *conn) write(b []byte) {
	defer c.writing.clear()
	for len(b) > 0 {
		c.writing.set(c.s)
		n, err := c.stream.Write(b[:min(len(b), stride)])
		if err != nil {
			c.abort()
			return
		}
		b = b[n:]
	}
}

func (c *conn) warn(msg string, args ...any) {
	c.s.log.warn(msg, append(args, "client", c.nc.RemoteAddr().String())...)
}
