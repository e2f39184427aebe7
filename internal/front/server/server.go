package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/group"
	"github.com/mrpd/mrpd/thrift/mrpd"
	"github.com/mrpd/mrpd/thrift/uringpaxos"
)

func init() {
	// Otherwise generated processors start a goroutine and a ticker per request.
	thrift.ServerConnectivityCheckInterval = 0
}

const (
	// spareConns is how many connections over the limit are told why they are refused,
	// unless that is over an eighth of the limit. Any more are closed unanswered.
	spareConns = 64
	// fewConns are admitted even to the reserve of descriptors, so that a node whose own
	// files have reached it can still be asked for its status.
	fewConns = 8
	// requestSlack is room in a request for all but its messages.
	requestSlack = 64 << 10
)

// A Server serves Thrift clients on any number of listeners.
//
// It owns one goroutine that watches for stalls, and those of its connections.
// Shutdown stops them all.
type Server struct {
	brake     brake
	gates     sync.Map // of *gate, by ring
	gatherers sync.Map // of *gatherer, by gathererKey
	cfg       Config
	log       *throttledLog
	methods   map[string]thrift.TProcessorFunction // by the name on the wire
	requests  *budget
	replies   *budget
	results   *budget
	calls     atomic.Int32 // unanswered requests
	udp       *replier
	started   time.Time

	stopping context.Context // ends when Shutdown begins
	stop     context.CancelFunc
	aborted  context.Context // ends when Shutdown waits no longer
	abort    context.CancelFunc
	work     sync.WaitGroup // connections, and what they have started
	watcher  sync.WaitGroup

	mu        sync.Mutex
	listeners map[net.Listener]struct{}
	conns     map[*conn]struct{}
	visitors  int // connections of another front
}

// New returns a Server with no listeners. The caller must call Shutdown.
func New(cfg Config) *Server {
	cfg.Limits = cfg.Limits.withDefaults()
	s := &Server{
		cfg:       cfg,
		log:       &throttledLog{log: cmp.Or(cfg.Logger, slog.Default())},
		methods:   map[string]thrift.TProcessorFunction{},
		udp:       newReplier(&cfg),
		started:   time.Now(),
		listeners: map[net.Listener]struct{}{},
		conns:     map[*conn]struct{}{},
	}
	s.requests = newBudget(max(cfg.Limits.RequestBytes, int64(s.maxRequest())))
	s.replies = newBudget(cfg.Limits.ReplyBytes)
	s.results = newBudget(cfg.Limits.ResultBytes)
	s.stopping, s.stop = context.WithCancel(context.Background())
	s.aborted, s.abort = context.WithCancel(context.Background())

	for prefix, p := range map[string]thrift.TProcessor{
		"Multicast:": mrpd.NewMulticastProcessor(multicastService{}),
		"Store:":     mrpd.NewStoreProcessor(storeService{}),
		"Log:":       mrpd.NewLogProcessor(logService{}),
		"Replicas:":  mrpd.NewReplicasProcessor(replicasService{}),
		"Admin:":     mrpd.NewAdminProcessor(adminService{&s.cfg}),
		"":           uringpaxos.NewURingPaxosProcessor(newURingService(s)),
	} {
		for name, f := range p.ProcessorMap() {
			s.methods[prefix+name] = f
		}
	}
	s.watcher.Go(func() { s.watch(s.aborted) })
	return s
}

// maxRequest bounds the bytes in one request.
func (s *Server) maxRequest() int {
	return max(s.cfg.cluster().Limits.Message, group.MaxBatchBytes+4*group.MaxBatchMessages) + requestSlack
}

// Serve accepts connections on l, and closes it. It returns nil after Shutdown.
// It may be called for several listeners at once; each serves every call.
func (s *Server) Serve(l net.Listener) error { return s.serve(l, false) }

// ServeURingPaxos is Serve for one of URingPaxosPorts, whose clients may idle for ever.
func (s *Server) ServeURingPaxos(l net.Listener) error { return s.serve(l, true) }

func (s *Server) serve(l net.Listener, mayIdle bool) error {
	defer func() {
		s.mu.Lock()
		delete(s.listeners, l)
		s.mu.Unlock()
		_ = l.Close()
	}()
	s.mu.Lock()
	s.listeners[l] = struct{}{}
	s.mu.Unlock()

	for s.stopping.Err() == nil {
		nc, err := l.Accept()
		switch {
		case err == nil:
			s.admit(nc, mayIdle)
		case s.stopping.Err() != nil:
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("serve clients on %s: %w", l.Addr(), err)
		default: // out of file descriptors, say, which passes
			s.log.warn("cannot accept a client", "addr", l.Addr().String(), "error", err)
			_ = base.Sleep(s.stopping, 50*time.Millisecond)
		}
	}
	return nil
}

func (s *Server) admit(nc net.Conn, mayIdle bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopping.Err() != nil {
		_ = nc.Close()
		return
	}
	over := s.clients() - s.cfg.Limits.Conns
	if over >= 0 {
		s.warnOfTooMany(nc)
	}
	if over >= min(spareConns, s.cfg.Limits.Conns/8+1) || !s.fitDescriptor(nc) {
		_ = nc.Close()
		return
	}
	c := newConn(s, nc, over >= 0)
	c.mayIdle.Store(mayIdle)
	s.conns[c] = struct{}{}
	s.work.Add(1)
	go c.start()
}

// clients returns how many connections there are. Like fitDescriptor, it needs the lock.
func (s *Server) clients() int { return len(s.conns) + s.visitors }

func (s *Server) warnOfTooMany(nc net.Conn) {
	s.log.warn("refusing a client: too many connections", "client", nc.RemoteAddr().String(), "limit", s.cfg.Limits.Conns)
}

// fitDescriptor reports whether the process can spare a new connection's descriptor, and if so
// sizes its buffers.
func (s *Server) fitDescriptor(nc net.Conn) bool {
	if s.clients() >= fewConns && s.cfg.InReserve != nil && s.cfg.InReserve(nc) {
		s.log.warn("refusing a client: too few open files are left; raise their limit", "client", nc.RemoteAddr().String())
		return false
	}
	if s.clients() >= s.cfg.Limits.RoomyConns {
		shrinkBuffers(nc)
	}
	return true
}

func (s *Server) forget(c *conn) {
	s.mu.Lock()
	delete(s.conns, c)
	s.mu.Unlock()
	s.work.Done()
}

func (s *Server) eachConn(f func(*conn)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		f(c)
	}
}

// Shutdown stops accepting connections and reading requests, ends long polls,
// and closes each connection once its requests in flight are answered. If ctx
// ends first, it closes the rest at once and returns ctx's error.
func (s *Server) Shutdown(ctx context.Context) error {
	s.stop()
	s.mu.Lock()
	for l := range s.listeners {
		_ = l.Close()
	}
	s.mu.Unlock()
	s.eachConn((*conn).stopReading)

	spare := context.AfterFunc(ctx, func() {
		s.abort()
		s.eachConn((*conn).abort)
	})
	s.work.Wait()
	s.abort()
	s.watcher.Wait()
	if !spare() {
		return ctx.Err()
	}
	return nil
}
