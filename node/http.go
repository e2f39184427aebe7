package node

import (
	"errors"
	"net/http"

	"github.com/mrpd/mrpd/internal/admin"
)

// serveHTTP starts the HTTP front. The node's goroutine closes it.
func (n *Node) serveHTTP() {
	n.http = admin.NewServer(admin.Config{Ready: n.ready, State: n.state, Pprof: n.cfg.Pprof, Logger: n.log})
	n.wg.Go(func() {
		if err := n.http.Serve(n.ports.http); !errors.Is(err, http.ErrServerClosed) {
			n.failOn(err)
		}
	})
}

func (n *Node) state() admin.State {
	s := admin.State{Status: n.status()}
	// After the status, so that one with rings always comes with their topology.
	if m := n.member.Load(); m != nil {
		s.Cluster, s.Disks = m.host.Cluster(), m.host.Disks()
	}
	return s
}
