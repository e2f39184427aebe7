package node

import (
	"crypto/tls"
	"errors"
	"net/http"

	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/front/admin"
)

// serveHTTP starts the HTTP front. The node's goroutine closes it.
func (n *Node) serveHTTP() {
	n.http = admin.NewServer(admin.Config{Ready: n.ready, State: n.state, Pprof: n.cfg.Pprof, Conns: n.bounds.httpConns(), Logger: n.log})
	listener := n.ports.http
	if n.tls != nil {
		listener = tls.NewListener(listener, n.tls.Server(pki.Anyone))
		inner := n.http.Handler
		n.http.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			n.tls.Saw(r.Context(), *r.TLS) // a monitor's certificate expires too
			inner.ServeHTTP(w, r)
		})
	}
	n.wg.Go(func() {
		if err := n.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			n.failOn(err)
		}
	})
}

func (n *Node) state() admin.State {
	s := admin.State{Status: n.status(), Certificates: n.certificates()}
	if n.etcd != nil {
		s.Etcd = new(n.etcd.Stats())
	}
	// After the status, so that one with rings always comes with their topology.
	if m := n.member.Load(); m != nil {
		s.Cluster, s.Disks = m.host.Cluster(), m.host.Disks()
		s.Target = n.registry.View().Target
		s.Watches = m.watches.Watchers()
		s.Leases, s.KeepsLeases = m.keepers.Leases()
	}
	return s
}
