package node

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"

	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// credentials returns the node's, or nil if it may run without.
func (cfg *Config) credentials(log *slog.Logger) (*pki.Credentials, error) {
	c, err := pki.Load(cfg.TLS, log)
	switch {
	case err != nil && (cfg.TLS.Cert == "" || cfg.TLS.Key == "" || cfg.TLS.CA == ""):
		return nil, invalid("%v", err)
	case err != nil:
		return nil, err
	case c != nil && c.Identity() != pki.NodeIdentity(cfg.ID):
		return nil, fmt.Errorf("%s is for %v; make node %d's with `mrpd certs node %[3]d`", cfg.TLS.Cert, c.Identity(), cfg.ID)
	case c != nil || cfg.Insecure:
		return c, nil
	}
	for _, addr := range [...]string{cfg.PeerAddr, cfg.ClientAddr, cfg.HTTPAddr, cfg.EtcdAddr} {
		if beyondLoopback(addr) {
			return nil, invalid("listening on %s without TLS lets anyone who can reach it read and change everything; "+
				"give --tls-cert, --tls-key and --tls-ca (see `mrpd certs --help`), or --insecure", addr)
		}
	}
	return nil, nil
}

// beyondLoopback is false for an empty address, and for one that does not resolve: that fails
// when it is listened on.
func beyondLoopback(addr string) bool {
	a, err := net.ResolveTCPAddr("tcp", cmp.Or(addr, "127.0.0.1:0"))
	return err == nil && !a.IP.IsLoopback()
}

// securePeers returns the transport's Secure, which admits nodes alone.
func securePeers(c *pki.Credentials) func(net.Conn, bool) (net.Conn, topology.NodeID, error) {
	if c == nil {
		return nil
	}
	return func(socket net.Conn, dialled bool) (net.Conn, topology.NodeID, error) {
		secured := tls.Server(socket, c.Server(pki.Node))
		if dialled {
			secured = tls.Client(socket, c.Client())
		}
		if err := secured.Handshake(); err != nil {
			return nil, 0, cmp.Or(c.Lapsed(), pki.Explain(err))
		}
		c.Saw(context.Background(), secured.ConnectionState()) // a node stays in view for good
		return secured, topology.NodeID(pki.Peer(secured.ConnectionState()).NodeID()), nil
	}
}
