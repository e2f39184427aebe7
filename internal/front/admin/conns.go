package admin

import (
	"crypto/tls"
	"net"
	"net/http"

	"github.com/mrpd/mrpd/internal/base/capacity"
)

// DefaultConns is what a zero Config.Conns means.
const DefaultConns = 1024

// limitConns returns a ConnState hook that keeps the HTTP port from taking the memory and
// the files that the rings need.
func limitConns(limit int) func(net.Conn, http.ConnState) {
	lobby := capacity.NewLobby(limit)
	return func(c net.Conn, state http.ConnState) {
		if secured, ok := c.(*tls.Conn); ok {
			c = secured.NetConn() // closing TLS would wait for the client to read
		}
		switch state {
		case http.StateNew:
			lobby.Enter(c)
		case http.StateClosed:
			lobby.Leave(c)
		default:
		}
	}
}
