package etcd

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/etcdserverpb/gw"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/mrpd/mrpd/internal/base"
)

// maxBody bounds a request in JSON, or all those of one stream. Its values are in base64.
const maxBody = 2 * maxMessage

func (s *Server) newHTTP() *http.Server {
	mux := http.NewServeMux()
	mux.Handle("/v3/", s.gateway())
	mux.HandleFunc("GET /health", s.serveHealth)
	mux.HandleFunc("GET /version", func(w http.ResponseWriter, _ *http.Request) {
		writeJSON(w, http.StatusOK, map[string]string{"etcdserver": apiVersion, "etcdcluster": apiVersion, "mrpd": base.Version()})
	})
	return &http.Server{
		// A page in a browser can post to a port on loopback, which often has no TLS.
		Handler: http.MaxBytesHandler(http.NewCrossOriginProtection().Handler(mux), maxBody),
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			return peer.NewContext(ctx, &peer.Peer{Addr: c.RemoteAddr()})
		},
		ConnState: func(c net.Conn, state http.ConnState) {
			if state == http.StateIdle { // JSON is larger than the messages that were credited
				c.(*conn).settle()
			}
		},
		ReadHeaderTimeout: handshakeTimeout,
		ReadTimeout:       stallTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeader,
		ErrorLog:          slog.NewLogLogger(s.cfg.Logger.Handler(), slog.LevelDebug),
	}
}

func (s *Server) gateway() http.Handler {
	mux := runtime.NewServeMux(runtime.WithMarshalerOption(runtime.MIMEWildcard, &runtime.JSONPb{
		MarshalOptions:   protojson.MarshalOptions{UseProtoNames: true},
		UnmarshalOptions: protojson.UnmarshalOptions{DiscardUnknown: true},
	}))
	ctx, direct := context.Background(), directClient{s}
	_ = errors.Join( // these only fill in a table, and never fail
		gw.RegisterKVHandlerClient(ctx, mux, pb.NewKVClient(direct)),
		gw.RegisterWatchHandlerClient(ctx, mux, pb.NewWatchClient(direct)),
		gw.RegisterLeaseHandlerClient(ctx, mux, pb.NewLeaseClient(direct)),
		gw.RegisterClusterHandlerClient(ctx, mux, pb.NewClusterClient(direct)),
		gw.RegisterMaintenanceHandlerClient(ctx, mux, pb.NewMaintenanceClient(direct)),
		gw.RegisterAuthHandlerClient(ctx, mux, pb.NewAuthClient(direct)),
	)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/v3/watch" || r.URL.Path == "/v3/lease/keepalive" {
			control := http.NewResponseController(w)
			_ = errors.Join(control.EnableFullDuplex(), control.SetReadDeadline(time.Time{})) // if it is closed, the gateway finds that
			// The gateway may still be reading when the stream ends.
			w.Header().Set("Connection", "close")
		}
		mux.ServeHTTP(w, r)
	})
}

// serveHealth says whether the store can be read and written through this node.
func (s *Server) serveHealth(w http.ResponseWriter, r *http.Request) {
	code, reason := http.StatusOK, ""
	err := s.health(r.Context())
	if err != nil {
		code, reason = http.StatusServiceUnavailable, status.Convert(err).Message()
	}
	writeJSON(w, code, map[string]string{"health": strconv.FormatBool(err == nil), "reason": reason})
}

func (s *Server) health(ctx context.Context) error {
	k, err := s.begin(ctx, 0)
	if err != nil {
		return err
	}
	defer k.End()
	if s.cfg.Node.DiskFull() {
		return errors.New("a disk is full")
	}
	_, err = k.healthyHead()
	return err
}

func writeJSON(w http.ResponseWriter, code int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body) // it fails only if the caller has left
}
