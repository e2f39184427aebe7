package transport

import (
	"net"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func TestAPeerMustHaveItsOwnCertificate(t *testing.T) {
	proves := func(id topology.NodeID) func(*Config) {
		return func(cfg *Config) {
			cfg.Secure = func(socket net.Conn, _ bool) (net.Conn, topology.NodeID, error) { return socket, id, nil }
		}
	}
	a, b := startNode(t, 1, proves(3)), startNode(t, 2, proves(1))
	a.SetPeers(peers{2: b.addr})
	b.SetPeers(peers{1: a.addr})
	a.awaitLog(t, "node 2 has the certificate of node 3")
	b.awaitLog(t, "node 2 has the certificate of node 3")
	if a.outbound(2, Control) != nil || b.outbound(1, Control) != nil {
		t.Error("the nodes are linked")
	}
}
