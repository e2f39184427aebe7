package client

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/resolve"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

const (
	// quiet is how long a node may owe an answer in silence before it is probed.
	quiet = 300 * time.Millisecond
	// probeTimeout is a first attempt's patience: how long a probe may take.
	probeTimeout = 500 * time.Millisecond
	// deadSilence ends a connection even if its node answers probes. It is above
	// maxPoll, and above any wait for a majority.
	deadSilence = 30 * time.Second
	// maxReply is above the largest message that a cluster can be set to allow.
	maxReply = 256 << 20
	// stride is how many bytes of a large request count as progress.
	stride = 256 << 10
)

var (
	errSilent = errors.New("the node does not answer")
	errHungUp = errors.New("the node closed the connection")
	errNoNode = errors.New("this is not the client port of an mrpd node")
)

// A conn is a connection to a node. Replies come in the order of the requests.
// One goroutine may send while another receives.
//
// While it is owed a reply, a timer watches it and closes it if the node has
// stopped, so neither send nor receive needs a deadline.
type conn struct {
	node    *endpoint
	nc      net.Conn
	stream  io.ReadWriter // nc, or TLS over it
	in      *bufio.Reader
	detach  func() bool // from the Client's context
	cluster string      // the node's, once it has said; it belongs to whoever has taken the conn from its endpoint

	mu       sync.Mutex
	patience time.Duration // for a probe; zero to make none
	owed     int
	moved    time.Time // when bytes last moved, or a reply came to be owed
	timer    *time.Timer
	watching bool
	broken   error
}

func (e *endpoint) dial(ctx context.Context, timeout time.Duration) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	defer context.AfterFunc(e.c.ctx, cancel)()
	nc, err := resolve.Dial(ctx, e.addr)
	if dns, ok := errors.AsType[*net.DNSError](err); ok {
		return nil, &linkError{addr: e.addr, err: dns, refused: !dns.IsTimeout}
	}
	if err != nil {
		ne, ok := errors.AsType[net.Error](err)
		if ok && ne.Timeout() {
			return nil, &linkError{addr: e.addr, err: errSilent}
		}
		return nil, &linkError{addr: e.addr, err: bare(err), refused: true}
	}
	c := &conn{node: e, nc: nc, stream: nc}
	c.in = bufio.NewReaderSize(c, 8<<10)
	c.detach = context.AfterFunc(e.c.ctx, func() { _ = c.fail(ErrClosed) })
	if e.c.credentials != nil {
		if err := c.secure(ctx, e.c.credentials); err != nil {
			c.close()
			return nil, err
		}
	}
	return c, nil
}

// bare strips the addresses from a network error, since a linkError has its own.
func bare(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errHungUp
	}
	return err
}

// fail closes the connection, and returns the first reason given for that.
func (c *conn) fail(why error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.broken == nil {
		c.broken = &linkError{addr: c.node.addr, err: bare(why)}
		_ = c.nc.Close()
		if c.timer != nil {
			c.timer.Stop()
		}
	}
	return c.broken
}

func (c *conn) close() {
	c.detach()
	_ = c.fail(net.ErrClosed)
}

// send writes a frame from thriftio.Call.
func (c *conn) send(frame []byte) error {
	c.mu.Lock()
	if c.owed++; c.owed == 1 {
		c.moved = time.Now()
	}
	if !c.watching {
		c.watching = true
		c.timer = time.AfterFunc(quiet, c.watch)
	}
	c.mu.Unlock()
	for {
		n, err := c.stream.Write(frame[:min(len(frame), stride)])
		if err != nil {
			return c.fail(err)
		}
		if frame = frame[n:]; len(frame) == 0 {
			return nil // a small write succeeds even to a frozen node, so it proves nothing
		}
		c.progress()
	}
}

// receive decodes the next reply into response. It returns the node's fault, or
// a *linkError.
func (c *conn) receive(response thrift.TStruct) error {
	head, err := c.in.Peek(thriftio.FrameHeader + 1)
	if err != nil {
		return c.fail(err)
	}
	size := binary.BigEndian.Uint32(head)
	if size > maxReply || head[thriftio.FrameHeader] != 0x80 {
		return c.fail(errNoNode)
	}
	frame := make([]byte, thriftio.FrameHeader+size)
	if _, err := io.ReadFull(c.in, frame); err != nil {
		return c.fail(err)
	}
	c.mu.Lock()
	c.owed--
	c.mu.Unlock()
	in := thriftio.NewDecoder(thriftio.Binary, frame[thriftio.FrameHeader:])
	in.Follower = &c.node.c.seen
	err = in.Reply(response)
	if _, isPing := response.(*mrpd.PingResponse); !isPing && errors.Is(err, fault.ErrBadPosition) {
		c.node.c.seen.forget() // only After's ping carries any other position than that
	}
	if errors.Is(err, thriftio.ErrMalformed) {
		return c.fail(err)
	}
	return err
}

// exchange makes one call on a connection that is owed nothing. If ctx ends
// meanwhile, the connection is closed.
func (c *conn) exchange(ctx context.Context, frame []byte, response thrift.TStruct) error {
	defer context.AfterFunc(ctx, func() { _ = c.fail(errSilent) })()
	if err := c.send(frame); err != nil {
		return err
	}
	return c.receive(response)
}

// Read feeds c.in.
func (c *conn) Read(p []byte) (int, error) {
	n, err := c.stream.Read(p)
	if n > 0 {
		c.progress()
	}
	return n, err
}

func (c *conn) progress() {
	c.mu.Lock()
	c.moved = time.Now()
	c.mu.Unlock()
}

// watch runs on the timer. It tells a slow node, which answers a probe on another
// connection, from one that is frozen or cut off.
func (c *conn) watch() {
	c.mu.Lock()
	moved, patience, owed := c.moved, c.patience, c.owed
	c.mu.Unlock()

	silence := time.Since(moved)
	next, dead := quiet-silence, false
	if owed > 0 && next <= 0 {
		next = quiet
		dead = silence > deadSilence || patience > 0 && !c.node.alive(patience)
	}

	c.mu.Lock()
	dead = dead && c.moved.Equal(moved)
	if c.watching = c.owed > 0 && c.broken == nil && !dead; c.watching {
		c.timer.Reset(next)
	}
	c.mu.Unlock()
	if dead {
		_ = c.fail(errSilent)
	}
}
