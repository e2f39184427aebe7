package admin

import (
	"net"
	"net/http"
	"sync/atomic"
)

// maxConns keeps the HTTP port from taking the memory and the files that the rings need.
const maxConns = 1024

// limitConns returns a ConnState hook that closes new connections beyond maxConns.
func limitConns() func(net.Conn, http.ConnState) {
	var open atomic.Int64
	return func(c net.Conn, state http.ConnState) {
		if state == http.StateNew && open.Add(1) > maxConns {
			_ = c.Close() // the server notices, and reports StateClosed
		} else if state == http.StateClosed {
			open.Add(-1)
		}
	}
}
