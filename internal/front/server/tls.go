package server

import (
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/front/thriftio"
)

const (
	// handshakeTimeout is all the time that a stranger gets.
	handshakeTimeout = 10 * time.Second
	tlsHandshake     = 0x16 // the first byte of one
)

// A primed connection reads some bytes again.
type primed struct {
	net.Conn
	io.Reader
}

func (p primed) Read(b []byte) (int, error) { return p.Reader.Read(b) }

// secure runs the TLS handshake, if the node has certificates, and reports whether
// the client may go on.
func (c *conn) secure() bool {
	if c.s.cfg.TLS == nil {
		return true
	}
	defer time.AfterFunc(handshakeTimeout, c.abort).Stop()
	var first [1]byte
	if _, err := io.ReadFull(c.nc, first[:]); err != nil {
		return false
	}
	plain := primed{c.nc, io.MultiReader(bytes.NewReader(first[:]), c.nc)}
	if c.stream = plain; first[0] != tlsHandshake {
		c.refusePlaintext()
		return false
	}
	secured := tls.Server(plain, c.s.cfg.TLS.Server(pki.ReadOnly))
	if err := secured.Handshake(); err != nil {
		if lapsed := c.s.cfg.TLS.Lapsed(); lapsed != nil {
			c.warn("cannot serve clients until a certificate is renewed", "error", lapsed.Error())
		} else {
			c.warn("refusing a client", "error", pki.Explain(err).Error())
		}
		return false
	}
	c.stream, c.peer = secured, pki.Peer(secured.ConnectionState())
	c.s.cfg.TLS.Saw(c.ctx, secured.ConnectionState())
	return true
}

// refusePlaintext answers the first request, of which it reads only the header.
func (c *conn) refusePlaintext() {
	c.warn("refusing a client: it does not use TLS")
	if !c.detect() {
		return
	}
	if c.framed {
		_, _ = c.in.Discard(thriftio.FrameHeader) // detect has seen it
	}
	if h, err := thriftio.NewScanner(c.protocol, c.in, io.Discard).Header(c.ctx); err == nil {
		k := &call{conn: c, turn: c.last}
		k.sendRefusal(h, fault.New(fault.ErrDenied, "node %d takes only TLS connections, with a client's certificate", c.s.cfg.NodeID))
	}
}
