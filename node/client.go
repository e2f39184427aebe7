package node

import (
	"net"

	"github.com/mrpd/mrpd/client"
)

// Client returns a new client of this node, for the store, the log and all else that package
// client does. With TLS it has the node's own certificate. The caller closes it.
func (n *Node) Client() (*client.Client, error) {
	addr := *n.ports.client.Addr().(*net.TCPAddr)
	if addr.IP.IsUnspecified() {
		addr.IP = net.IPv4(127, 0, 0, 1)
	}
	return client.New(client.Config{Addrs: []string{addr.String()}, TLS: n.cfg.TLS})
}
