package registry

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-zookeeper/zk"
)

// A zkSession is one ZooKeeper session on one TCP connection.
//
// Left to itself the library reconnects: to stale addresses, into a new session
// with no word that the old one expired, and for ever to a server whose data was
// wiped. So it is given one connection and no way to make another. When that
// breaks, the client starts a new session and takes its registration over.
type zkSession struct {
	conn    *zk.Conn
	tcp     net.Conn
	acl     []zk.ACL        // nil until learnACL has been called
	granted time.Duration   // the session's timeout
	timeout time.Duration   // for one call; the library has none
	ctx     context.Context // ends when the session is lost or closed
	cancel  context.CancelFunc
	closed  chan struct{}

	// What was read is kept until its watch fires. That saves round trips, and the
	// library would otherwise keep one more watcher for each read. No path is
	// read both ways.
	znodes map[string]znode
	lists  map[string][]string

	mu    sync.Mutex
	fired map[string]bool
}

const maxReply = 4 << 20

// startSession takes ownership of tcp.
func (e *ensemble) startSession(ctx context.Context, tcp net.Conn, wake func()) (session, error) {
	s := &zkSession{
		tcp: tcp, acl: e.acl, timeout: max(e.timeout, 2*time.Second), closed: make(chan struct{}),
		znodes: map[string]znode{}, lists: map[string][]string{}, fired: map[string]bool{},
	}
	s.ctx, s.cancel = context.WithCancel(ctx)
	greeted := &greetedConn{Conn: tcp}
	host := &oneConnection{conn: greeted}
	var err error
	s.conn, _, err = zk.Connect([]string{tcp.RemoteAddr().String()}, e.timeout,
		zk.WithHostProvider(host), zk.WithDialer(host.dial),
		zk.WithEventCallback(func(ev zk.Event) { s.observe(ev); wake() }), // the event channel drops events
		zk.WithLogger(log.New(io.Discard, "", 0)), zk.WithMaxBufferSize(maxReply))
	if err != nil {
		s.cancel()
		return nil, errors.Join(err, tcp.Close())
	}
	// This ends calls in progress at once, and the library's goroutines within a second.
	context.AfterFunc(s.ctx, func() {
		s.conn.Close()
		_ = tcp.Close()
		close(s.closed)
	})
	// The server may lag its leader; nothing read after this is older than now.
	err = s.call(e.patience(), "/", func() (err error) {
		if e.credential != "" {
			err = s.conn.AddAuth("digest", []byte(e.credential))
		}
		if err == nil {
			_, err = s.conn.Sync("/")
		}
		return err
	})
	if err != nil {
		s.abandon()
		return nil, fmt.Errorf("%s accepts connections but gives no session: it has no quorum, is overloaded, wants TLS or another certificate, or is not ZooKeeper", tcp.RemoteAddr())
	}
	s.granted = time.Duration(greeted.timeoutMs.Load()) * time.Millisecond
	s.timeout = max(s.timeout, s.granted)
	e.granted.Store(int64(s.granted))
	return s, nil
}

func (s *zkSession) lasts() time.Duration { return s.granted }

// observe runs on the library's goroutines. A watch's event comes before any
// reply that shows the change.
func (s *zkSession) observe(ev zk.Event) {
	switch {
	case ev.Type != zk.EventSession:
		s.mu.Lock()
		defer s.mu.Unlock()
		s.fired[ev.Path] = true
	case ev.State == zk.StateDisconnected || ev.State == zk.StateExpired:
		s.cancel()
	}
}

// abandon drops the connection without ending the session, so that the
// registration lasts until the next session takes it over.
func (s *zkSession) abandon() {
	_ = s.tcp.Close()
	s.cancel()
}

func (s *zkSession) close() {
	s.cancel()
	if s.conn.State() == zk.StateHasSession { // else nobody is there to say goodbye to
		<-s.closed
	}
}

// call runs one request about path, and translates its error.
func (s *zkSession) call(timeout time.Duration, path string, request func() error) error {
	watchdog := time.AfterFunc(timeout, s.abandon)
	defer watchdog.Stop()
	var netErr net.Error
	switch err := request(); {
	case err == nil:
		return nil
	case s.ctx.Err() != nil || errors.As(err, &netErr) || errors.Is(err, zk.ErrConnectionClosed) ||
		errors.Is(err, zk.ErrSessionExpired) || errors.Is(err, zk.ErrSessionMoved) || errors.Is(err, zk.ErrNoServer):
		if s.ctx.Err() == nil {
			s.abandon()
		}
		return errLost
	case errors.Is(err, zk.ErrNoAuth):
		return fmt.Errorf("ZooKeeper refused a request for %s: %w; the credential in --zookeeper-auth-file or %s is missing or wrong", path, err, authVariable)
	default:
		return fmt.Errorf("ZooKeeper refused a request for %s: %w", path, err)
	}
}

// watched fills cache[path] through fetch, which sets a watch, unless the last
// watch has yet to fire. An absent znode gives the zero T.
func watched[T any](s *zkSession, cache map[string]T, path string, fetch func() (T, error)) (T, error) {
	s.mu.Lock()
	if s.fired[path] {
		delete(s.fired, path)
		delete(cache, path)
	}
	s.mu.Unlock()
	value, ok := cache[path]
	if s.ctx.Err() != nil {
		return value, errLost
	}
	if ok {
		return value, nil
	}
	err := s.call(s.timeout, path, func() (err error) {
		for exists := true; exists && err == nil; {
			if value, err = fetch(); !errors.Is(err, zk.ErrNoNode) {
				break
			}
			exists, _, _, err = s.conn.ExistsW(path) // only this can watch what is absent
		}
		return err
	})
	if err == nil {
		cache[path] = value
	}
	return value, err
}

func (s *zkSession) get(path string) (znode, error) {
	return watched(s, s.znodes, path, func() (znode, error) {
		data, stat, _, err := s.conn.GetW(path)
		if err != nil {
			return znode{}, err
		}
		return znode{exists: true, data: data, version: stat.Version, ours: stat.EphemeralOwner == s.conn.SessionID()}, nil
	})
}

func (s *zkSession) children(path string) ([]string, error) {
	names, err := watched(s, s.lists, path, func() ([]string, error) {
		names, _, _, err := s.conn.ChildrenW(path)
		if err != nil {
			return nil, err
		}
		return append([]string{}, names...), nil // nil would mean absent
	})
	if err == nil && names == nil {
		err = fmt.Errorf("%s: %w", path, errMissing)
	}
	return names, err
}

func (s *zkSession) commit(ops ...op) error {
	err := s.multi(ops)
	if errors.Is(err, zk.ErrNodeExists) || errors.Is(err, zk.ErrNoNode) || errors.Is(err, zk.ErrBadVersion) {
		return errConflict
	}
	return err
}

func (s *zkSession) multi(ops []op) error {
	requests := make([]any, len(ops))
	for i, o := range ops {
		if o.kind == opCreate || o.kind == opCreateEphemeral {
			if err := s.learnACL(o.path); err != nil {
				return err
			}
		}
		switch o.kind {
		case opCheck:
			requests[i] = &zk.CheckVersionRequest{Path: o.path, Version: o.version}
		case opCreate:
			requests[i] = &zk.CreateRequest{Path: o.path, Data: o.data, Acl: s.acl}
		case opCreateEphemeral:
			requests[i] = &zk.CreateRequest{Path: o.path, Data: o.data, Acl: s.acl, Flags: zk.FlagEphemeral}
		case opSet:
			requests[i] = &zk.SetDataRequest{Path: o.path, Data: o.data, Version: o.version}
		case opDelete:
			requests[i] = &zk.DeleteRequest{Path: o.path, Version: o.version}
		}
	}
	return s.call(s.timeout, ops[len(ops)-1].path, func() error { _, err := s.conn.Multi(requests...); return err })
}

// oneConnection is a zk.HostProvider and a zk.Dialer that yield one connection,
// once. Only the library's main goroutine uses it.
type oneConnection struct{ conn net.Conn }

func (*oneConnection) Init([]string) error { return nil }
func (*oneConnection) Len() int            { return 1 }
func (*oneConnection) Connected()          {}

// Next asks for a pause once the connection is spent: only in that pause does the
// library notice that it was closed.
func (o *oneConnection) Next() (server string, pause bool) { return "", o.conn == nil }

func (o *oneConnection) dial(string, string, time.Duration) (net.Conn, error) {
	conn := o.conn
	if conn == nil {
		return nil, errLost
	}
	o.conn = nil
	return conn, nil
}

// A greetedConn fails unless its first reply starts with a small length. The
// library allocates whatever that length says, which for an HTTP server on the
// wrong port is over a gigabyte.
//
// It also notes the session timeout in that reply, which the library keeps to itself.
// The server raises or lowers the one asked for to fit its own bounds.
type greetedConn struct {
	net.Conn
	head      [12]byte // length | protocol version | timeout
	got       int      // of head
	timeoutMs atomic.Int32
}

func (c *greetedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.got < len(c.head) {
		c.got += copy(c.head[c.got:], p[:n])
		if c.head[0] != 0 || c.head[1] != 0 {
			return 0, errors.New("not a ZooKeeper server")
		}
		c.timeoutMs.Store(int32(binary.BigEndian.Uint32(c.head[8:])))
	}
	return n, err
}
