package transport

import (
	"context"
	"errors"
	"net"
	"os"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/capacity"
	"github.com/mrpd/mrpd/internal/base/wire"
)

func (t *Transport) accept() {
	strangers := capacity.NewLobby(t.cfg.Limits.Handshakes)
	for backoff := minBackoff; ; {
		socket, err := t.cfg.Listener.Accept()
		if err != nil {
			if t.ctx.Err() != nil || errors.Is(err, net.ErrClosed) {
				return
			}
			t.log.warn("cannot accept a peer connection", 0, "err", err)
			_ = base.Sleep(t.ctx, backoff) // the next Accept fails if that ends early
			backoff = min(2*backoff, maxBackoff)
			continue
		}
		backoff = minBackoff
		if strangers.Enter(socket) {
			t.log.warn("closed an unfinished handshake to make room for another", 0, "limit", t.cfg.Limits.Handshakes)
		}
		t.wg.Go(func() {
			c := t.newConn(t.ctx, socket, socket.RemoteAddr().String())
			defer c.close()
			ok := t.secure(c, false) && t.answer(c)
			if !ok {
				_ = socket.Close() // before its place is free; c.close does so only a little later
			}
			strangers.Leave(socket)
			if ok {
				t.serve(c)
			}
		})
	}
}

// answer is the listener's side of the handshake.
func (t *Transport) answer(c *conn) bool {
	var err error
	if c.remote, err = readHello(c); err == nil {
		ours := t.hello(c.remote.from, c.remote.lane)
		if !t.respond(c, ours, &c.remote) {
			return false
		}
		var last hello
		if last, err = readHello(c); err == nil {
			return !t.wasRefused(c, &ours, &last)
		}
	}
	if errors.Is(err, wire.ErrMalformed) || errors.Is(err, os.ErrDeadlineExceeded) {
		t.log.warn("bad handshake", c.remote.from, "addr", c.addr, "err", err)
	}
	return false
}

// serve reads an accepted connection to its end.
func (t *Transport) serve(c *conn) {
	defer close(c.done)
	older, ok := t.admit(c)
	if !ok {
		return
	}
	if older != nil {
		older.close()
		<-older.done // keeps the lane's order
	}
	p, lane := c.peer, c.remote.lane
	if lane == callLane {
		t.startWriter(c)
		server := &callServer{t: t, c: c, running: map[uint64]context.CancelFunc{}}
		t.readFrames(c, readBuffer, justCall, server.handle)
	} else {
		t.readFrames(c, readBuffer, func(handle func()) { (*t.around.Load())(handle) }, func(h header, payload []byte) bool {
			if h.kind != kindMessage {
				return false
			}
			if fn := t.handlers[h.channel].Load(); fn != nil && *fn != nil {
				(*fn)(p.id, payload)
			}
			return true
		})
	}

	t.mu.Lock()
	down := lane == Control && p.inbound[lane] == c && p.instance == c.remote.instance && !t.closed
	t.mu.Unlock()
	if down && t.cfg.Down != nil {
		t.cfg.Down(p.id) // c is still in its place, so that a successor waits for this
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if p.inbound[lane] == c {
		p.inbound[lane] = nil
		t.forgetIfUnused(p)
	}
}

// admit makes c its peer's current connection on its lane, and returns the one
// that it supersedes.
func (t *Transport) admit(c *conn) (older *conn, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	h := &c.remote
	if t.closed || t.noPlaceFor(h) != "" { // a twin may have got in during the handshake
		return nil, false
	}
	p := t.ensurePeer(h.from)
	p.recognise(c)
	older, p.inbound[h.lane] = p.inbound[h.lane], c

	moved := h.advertise != "" && h.advertise != p.advertised
	p.advertised = h.advertise
	for lane := range p.links {
		// A link that has tried nothing yet begins with the known address.
		if l := &p.links[lane]; moved && l.addr != "" {
			l.redirect(h.advertise)
		} else {
			base.Nudge(l.wake)
		}
	}
	return older, true
}
