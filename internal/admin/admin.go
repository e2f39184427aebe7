// Package admin is a node's HTTP front.
package admin

import (
	"fmt"
	"log/slog"
	"net/http"
	"time"
)

// Config is what the HTTP front needs from its node.
type Config struct {
	Ready  func() error // nil if the node can serve; otherwise why not
	Pprof  bool         // serve /debug/pprof/
	Logger *slog.Logger
}

// NewServer returns the HTTP server. The caller runs and closes it.
func NewServer(cfg Config) *http.Server {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { answer(w, nil) })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) { answer(w, cfg.Ready()) })
	if cfg.Pprof {
		mux.HandleFunc("GET /debug/pprof/{name...}", serveProfile)
	}
	return &http.Server{
		Handler:           mux,
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    16 << 10,
		ErrorLog:          slog.NewLogLogger(cfg.Logger.Handler(), slog.LevelDebug),
	}
}

func answer(w http.ResponseWriter, err error) {
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = fmt.Fprintln(w, "ok")
}
