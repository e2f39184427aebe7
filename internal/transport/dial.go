package transport

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/wire"
)

const (
	dialTimeout = 1500 * time.Millisecond // room for one lost SYN
	minBackoff  = 5 * time.Millisecond
	maxBackoff  = 250 * time.Millisecond
)

// A link is this node's connection to one peer on one lane, and the attempts to
// make it.
type link struct {
	conn atomic.Pointer[conn] // nil while there is none
	wake chan struct{}        // cuts the backoff short

	// Guarded by Transport.mu.
	addr    string             // of the latest attempt
	abandon context.CancelFunc // ends that attempt, unless it has connected
	prefer  string             // the address to try next
}

// redirect has the link try addr at once, unless it is connected. It needs
// Transport.mu.
func (l *link) redirect(addr string) {
	l.prefer = addr
	if l.abandon != nil && l.addr != addr {
		l.abandon()
	}
	base.Nudge(l.wake)
}

// keepLinked is a link's goroutine. It runs until the peer is forgotten.
func (t *Transport) keepLinked(p *peer, lane Lane) {
	l := &p.links[lane]
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		began := time.Now()
		if t.runLink(p, lane) && time.Since(began) > maxBackoff {
			backoff = minBackoff
		}
		select {
		case <-time.After(backoff):
		case <-l.wake:
		case <-p.ctx.Done():
			return
		}
	}
}

// runLink makes one attempt to connect, and reports whether it succeeded, once
// the connection has ended.
func (t *Transport) runLink(p *peer, lane Lane) bool {
	l := &p.links[lane]
	ctx, cancel := context.WithCancel(p.ctx)
	defer cancel()

	t.mu.Lock()
	addr := p.known
	if p.advertised != "" && (addr == "" || l.prefer == p.advertised) {
		addr = p.advertised
	}
	l.addr, l.abandon = addr, cancel
	if l.prefer = p.known; addr == p.known {
		l.prefer = p.advertised // the two take turns while they fail
	}
	t.mu.Unlock()
	if addr == "" {
		return false
	}

	c := t.dial(ctx, p, lane, addr)
	if c == nil {
		return false
	}
	t.mu.Lock()
	usable := ctx.Err() == nil && t.noPlaceFor(&c.remote) == ""
	if usable {
		l.abandon, l.prefer = nil, addr
		p.recognise(c)
		l.conn.Store(c)
	}
	t.mu.Unlock()
	if !usable {
		return false
	}

	t.startWriter(c)
	if lane == callLane {
		t.readFrames(c, readBuffer, justCall, c.calls.settle)
	} else {
		t.readFrames(c, headerSize, justCall, func(header, []byte) bool { return false }) // only to see it close
	}
	c.queue.close() // before breakOff, so that no call is sent without a waiter
	l.conn.Store(nil)
	c.calls.breakOff()
	return true
}

// dial returns a connection that has passed the handshake, or nil. Either way,
// the end of ctx closes the socket.
func (t *Transport) dial(ctx context.Context, p *peer, lane Lane, addr string) *conn {
	dialCtx, cancel := context.WithTimeout(ctx, dialTimeout)
	socket, err := t.cfg.Dial(dialCtx, addr)
	cancel()
	if err != nil {
		if lane == Control {
			t.cfg.Logger.Debug("cannot dial a peer", "peer", p.id, "addr", addr, "err", err)
		}
		return nil
	}
	c := t.newConn(ctx, socket, addr)
	if !t.secure(c, true) {
		return nil
	}
	ours := t.hello(p.id, lane)
	if _, err = c.socket.Write(ours.encode()); err == nil {
		c.remote, err = readHello(c)
	}
	if errors.Is(err, wire.ErrMalformed) {
		t.log.warn("bad handshake", p.id, "addr", addr, "err", err)
	}
	if err != nil || !t.respond(c, ours, &c.remote) {
		return nil
	}
	return c
}
