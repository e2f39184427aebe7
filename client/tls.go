package client

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"

	"github.com/mrpd/mrpd/internal/cluster/pki"
)

// TLS names three PEM files, which are read again for each new connection. The zero
// value means no TLS. Its fields are:
//
//	Cert, Key string // the holder's certificate, with any intermediates, and its key
//	CA        string // the CAs that it trusts
type TLS = pki.Files

// secure runs the handshake of a new connection. In TLS 1.3 a client hears that its
// certificate is refused only when it reads, so a ping follows: a request that had gone
// first would be left in doubt.
func (c *conn) secure(ctx context.Context, credentials *pki.Credentials) error {
	secured := tls.Client(c.nc, credentials.Client())
	if err := secured.HandshakeContext(ctx); ctx.Err() != nil {
		return &linkError{addr: c.node.addr, err: errSilent}
	} else if err != nil {
		return &linkError{addr: c.node.addr, err: pki.Explain(err), refused: true}
	}
	c.stream = alerted{secured}
	_, err := c.ping(ctx)
	link, ok := errors.AsType[*linkError](err)
	if !ok {
		return nil // any answer will do
	}
	return &linkError{addr: link.addr, err: link.err, refused: errors.Is(link.err, errCertificate)}
}

var errCertificate = errors.New("the node refuses this client's certificate, and its log says why")

// alerted puts the node's TLS alerts in words.
type alerted struct{ net.Conn }

func (a alerted) Read(p []byte) (int, error) {
	n, err := a.Conn.Read(p)
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "remote error" {
		err = fmt.Errorf("%w (%w)", errCertificate, op.Err)
	}
	return n, err
}
