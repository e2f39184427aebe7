package node

import (
	"errors"
	"net/http"

	"github.com/mrpd/mrpd/internal/admin"
)

// serveHTTP starts the HTTP front. The node's goroutine closes it.
func (n *Node) serveHTTP() {
	n.http = admin.NewServer(admin.Config{Ready: n.ready, Pprof: n.cfg.Pprof, Logger: n.log})
	n.wg.Go(func() {
		if err := n.http.Serve(n.ports.http); !errors.Is(err, http.ErrServerClosed) {
			n.failOn(err)
		}
	})
}
