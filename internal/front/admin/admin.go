// Package admin is a node's HTTP front: health checks, metrics, profiles and the
// status page. Nothing in it changes the node.
package admin

import (
	"cmp"
	"embed"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/etcd"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/ring"
)

// Config is what the HTTP front needs from its node.
type Config struct {
	Ready  func() error // nil if the node can serve; otherwise why not
	State  func() State
	Pprof  bool // serve /debug/pprof/
	Conns  int  // open at once
	Logger *slog.Logger
}

// State is what a node knows at one moment. Metrics and the page are two views of it.
type State struct {
	server.Status
	Cluster *topology.Cluster // nil until the node has joined
	Target  *topology.Cluster // that a change under way leads to, or nil
	Disks   []ring.DiskStatus

	Leases      int // in the store, if this node KeepsLeases
	KeepsLeases bool
	Watches     int // that this node serves

	Etcd *etcd.Stats // nil unless the node serves that API

	Certificates []pki.Expiry // the soonest to expire first
}

//go:embed page
var page embed.FS

// policy lets the page load its own files and nothing else, and forbids it to make
// markup from a string.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// NewServer returns the HTTP server. The caller runs and closes it.
func NewServer(cfg Config) *http.Server {
	mux, started := http.NewServeMux(), time.Now()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { answer(w, nil) })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) { answer(w, cfg.Ready()) })
	mux.Handle("GET /metrics", metricsHandler(cfg))
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, page, "page/index.html") })
	mux.Handle("GET /page/{file}", http.FileServerFS(page))
	mux.HandleFunc("GET /status.json", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(newView(cfg.State(), cfg.Ready(), started, time.Now())) // it fails only if the caller has left
	})
	if cfg.Pprof {
		mux.HandleFunc("GET /debug/pprof/{name...}", serveProfile)
	}
	return &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Security-Policy", policy)
			w.Header().Set("X-Content-Type-Options", "nosniff")
			w.Header().Set("Cache-Control", "no-store")
			if least := leastRole(r.URL.Path); r.TLS != nil && pki.Peer(*r.TLS).Role < least {
				http.Error(w, fmt.Sprintf("this needs a client's certificate with the role %v", least), http.StatusForbidden)
				return
			}
			mux.ServeHTTP(w, r)
		}),
		ReadTimeout:    10 * time.Second,
		WriteTimeout:   time.Minute,
		IdleTimeout:    2 * time.Minute,
		ConnState:      limitConns(cmp.Or(cfg.Conns, DefaultConns)),
		MaxHeaderBytes: 16 << 10,
		ErrorLog:       slog.NewLogLogger(cfg.Logger.Handler(), slog.LevelDebug),
	}
}

// leastRole says who may get a path over TLS. Health checks often have no certificate,
// and a profile holds the process's memory.
func leastRole(path string) pki.Role {
	switch {
	case path == "/healthz" || path == "/readyz":
		return pki.Anyone
	case strings.HasPrefix(path, "/debug/"):
		return pki.Admin
	}
	return pki.ReadOnly
}

func answer(w http.ResponseWriter, err error) {
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = fmt.Fprintln(w, "ok")
}
