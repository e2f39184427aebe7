package transport

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base/socket"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

const (
	handshakeTimeout = 2 * time.Second
	readBuffer       = 64 << 10
)

// A conn is one connection. The goroutine that dialled or accepted it is its
// reader, and closes it at the end; anyone may close it sooner.
type conn struct {
	socket net.Conn
	addr   string // as dialled, or the remote address
	ctx    context.Context
	close  context.CancelFunc
	queue  *queue
	calls  pendingCalls // on a dialled connection of the call lane

	// Set by the handshake.
	peer   *peer
	remote hello
	proved topology.NodeID // by Config.Secure

	heard atomic.Int64  // when bytes last arrived, by clock
	done  chan struct{} // closed once an accepted connection will call no more handlers
}

var clockStart = time.Now()

// clock is monotonic.
func clock() time.Duration { return time.Since(clockStart) }

// newConn returns a connection, with the handshake's deadline set, that closes
// when ctx ends. The caller must be one of t's goroutines.
func (t *Transport) newConn(ctx context.Context, socket net.Conn, addr string) *conn {
	c := &conn{socket: socket, addr: addr, queue: newQueue(t.cfg.Limits.Queued), done: make(chan struct{})}
	c.ctx, c.close = context.WithCancel(ctx)
	t.wg.Add(1)
	context.AfterFunc(c.ctx, func() {
		defer t.wg.Done()
		c.queue.close()
		_ = socket.Close() // unblocks the reader and the writer; nothing is left to lose
	})
	if err := detectBlackHoles(socket); err != nil {
		t.log.warn("cannot set a connection's timeouts", 0, "addr", addr, "err", err)
	}
	c.setDeadline(time.Now().Add(handshakeTimeout))
	return c
}

// secure reports whether the connection may go on to the hellos.
func (t *Transport) secure(c *conn, dialled bool) bool {
	if t.cfg.Secure == nil {
		c.socket = socket.Wrap(c.socket)
		return true
	}
	secured, proved, err := t.cfg.Secure(c.socket, dialled)
	if err != nil {
		if c.ctx.Err() == nil {
			t.log.warn("cannot secure a peer's connection", 0, "addr", c.addr, "err", err)
		}
		return false
	}
	c.socket, c.proved = secured, proved
	return true
}

func (c *conn) setDeadline(at time.Time) {
	if c.socket.SetDeadline(at) != nil {
		c.close()
	}
}

// detectBlackHoles has the kernel give up on a peer that acknowledges nothing.
func detectBlackHoles(socket net.Conn) error {
	tcp, ok := socket.(*net.TCPConn)
	if !ok {
		return nil
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return err
	}
	var optErr error
	err = raw.Control(func(fd uintptr) { optErr = setRetransmitTimeout(int(fd), deadAfter) })
	keepAlive := net.KeepAliveConfig{Enable: true, Idle: time.Second, Interval: time.Second, Count: 2}
	return errors.Join(err, optErr, tcp.SetKeepAliveConfig(keepAlive))
}

func (c *conn) Read(b []byte) (int, error) {
	n, err := c.socket.Read(b)
	if n > 0 {
		c.heard.Store(int64(clock()))
	}
	return n, err
}

func (t *Transport) startWriter(c *conn) {
	t.wg.Go(func() {
		level := func() (topology.Level, error) { return t.levelFor(c) }
		if err := c.queue.writeTo(outlet{c.socket, level}); err != nil {
			t.cfg.Logger.Debug("cannot write to a peer", "peer", c.peer.id, "err", err)
		}
		c.close()
	})
}

// readFrames passes frames to handle until the connection ends, or until handle
// returns false for a frame that has no place on it. Those that have arrived
// together are handled within one call of around.
func (t *Transport) readFrames(c *conn, bufferSize int, around func(func()), handle func(header, []byte) bool) {
	defer c.close()
	c.setDeadline(time.Time{})
	var (
		r       = bufio.NewReaderSize(c, bufferSize)
		h       header
		payload []byte
		err     error
	)
	read := func() {
		if h, payload, err = readFrame(r, t.cfg.MaxFrame); err == nil {
			err = t.followLevel(c, h)
		}
	}
	handleArrived := func() {
		for ; err == nil; read() {
			if h.kind != kindPing && !handle(h, payload) {
				err = fmt.Errorf("%w: unexpected frame of kind %d", wire.ErrMalformed, h.kind)
			}
			if err != nil || !hasFrame(r) {
				return
			}
		}
	}
	for err == nil {
		if read(); err == nil {
			around(handleArrived)
		}
	}
	if errors.Is(err, wire.ErrMalformed) {
		t.log.warn("closed a peer's connection after a bad frame", c.peer.id, "addr", c.addr, "err", err)
	} else {
		t.cfg.Logger.Debug("peer connection ended", "peer", c.peer.id, "addr", c.addr, "err", err)
	}
}

func justCall(f func()) { f() }
