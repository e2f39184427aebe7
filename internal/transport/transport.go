// Package transport carries framed, checksummed messages and calls between the
// nodes of one cluster, over TCP.
//
// A node dials three connections to each peer: one for each Lane, which carry
// messages one way, and one for its calls. Messages may be lost when a
// connection breaks, but are never repeated, reordered within a lane, or damaged.
//
// Every goroutine belongs to the Transport, and Close waits for them all.
package transport

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/resolve"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A Lane is a connection of its own, so that heartbeats never queue behind values.
type Lane uint8

// The lanes.
const (
	Control Lane = iota
	Bulk
	callLane
	laneCount
)

// A Channel says who handles a message or a call. Users define the constants;
// messages and calls are numbered separately.
type Channel uint8

// defaultMaxFrame is what a zero Config.MaxFrame means.
const defaultMaxFrame = 80 << 20

const (
	pingEvery    = 500 * time.Millisecond
	deadAfter    = 2 * time.Second // without an acknowledgement from TCP, or a frame from a twin
	flushOnClose = 100 * time.Millisecond
)

// Limits bounds what peers, and strangers on their port, can cost. One frame or call of any
// size passes if it is alone.
type Limits struct {
	Handshakes int // accepted connections that have yet to say who they are
	Queued     int // bytes that wait for each connection's writer
	CallBytes  int // bytes of the calls being served
}

// DefaultLimits returns what a zero Config.Limits means.
func DefaultLimits() Limits { return Limits{Handshakes: 128, Queued: 32 << 20, CallBytes: 64 << 20} }

// Config describes one node's end of the transport.
type Config struct {
	ClusterID string
	Self      topology.NodeID
	Folder    string       // the random id of the data folder
	Advertise string       // where peers can dial this node if the address they know fails; optional
	Listener  net.Listener // closed by Close
	MaxFrame  int          // the most bytes in a message, request or reply
	Limits    Limits
	Logger    *slog.Logger
	Version   string      // of this build, for peers to show
	Levels    LevelKeeper // required

	// Dial replaces plain TCP, if set.
	Dial func(ctx context.Context, addr string) (net.Conn, error)
	// Secure, if set, runs a handshake on each new connection, within its deadline. It
	// returns what to use in its place, and which node the other end has proved to be.
	Secure func(socket net.Conn, dialled bool) (net.Conn, topology.NodeID, error)
	// Admit, if set, may refuse a peer for the folder that it runs on. It must not block.
	Admit func(peer topology.NodeID, folder string) error
	// Down, if set, is called when the Control connection from a peer ends and
	// no newer one has taken its place. It follows that connection's last
	// message, precedes the next one's first, and must not block long.
	Down func(peer topology.NodeID)
}

type (
	messageHandler = func(from topology.NodeID, payload []byte)
	callHandler    = func(ctx context.Context, from topology.NodeID, request []byte) ([]byte, error)
)

// A Transport is safe for concurrent use.
type Transport struct {
	cfg     Config
	process uint64 // tells this run from any other with the same id and folder
	log     *quietLog

	handlers     [256]atomic.Pointer[messageHandler]
	callHandlers [256]atomic.Pointer[callHandler]
	around       atomic.Pointer[func(handle func())]
	serving      callBudget

	ctx  context.Context // ends when Close has flushed, and so closes every connection
	stop context.CancelFunc
	wg   sync.WaitGroup

	mu      sync.Mutex
	peers   atomic.Pointer[map[topology.NodeID]*peer] // replaced under mu, never changed
	started bool
	closed  bool
}

// New returns a Transport that neither accepts nor dials until Start.
func New(cfg Config) *Transport {
	if cfg.MaxFrame <= 0 {
		cfg.MaxFrame = defaultMaxFrame
	}
	cfg.Limits = cmp.Or(cfg.Limits, DefaultLimits())
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	if cfg.Dial == nil {
		cfg.Dial = resolve.Dial
	}
	t := &Transport{cfg: cfg, process: rand.Uint64(), log: &quietLog{logger: cfg.Logger}}
	t.serving.maxBytes = cfg.Limits.CallBytes
	t.ctx, t.stop = context.WithCancel(context.Background())
	t.peers.Store(&map[topology.NodeID]*peer{})
	t.AroundMessages(justCall)
	return t
}

// Handle sets the handler of a channel's messages, at any time. Messages with
// no handler are dropped. fn runs on the connection's reader and must not block
// long. It owns payload.
func (t *Transport) Handle(ch Channel, fn func(from topology.NodeID, payload []byte)) {
	t.handlers[ch].Store(&fn)
}

// AroundMessages has each connection's reader call fn for the messages that have arrived
// together. fn must call handle once, which passes them to their handlers.
func (t *Transport) AroundMessages(fn func(handle func())) { t.around.Store(&fn) }

// HandleCall sets the handler of a channel's calls, at any time. Each call has
// its own goroutine, and its ctx ends when the caller gives up or the connection
// closes. fn owns request, and must never change the reply that it returns.
func (t *Transport) HandleCall(ch Channel, fn func(ctx context.Context, from topology.NodeID, request []byte) ([]byte, error)) {
	t.callHandlers[ch].Store(&fn)
}

// Start begins to accept and to dial.
func (t *Transport) Start() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.started || t.closed {
		return
	}
	t.started = true
	t.wg.Go(t.accept)
	t.wg.Go(t.ping)
	for _, p := range *t.peers.Load() {
		t.startLinks(p)
	}
}

// Send queues one message, the parts joined, and never blocks. The caller must
// never change the parts, since large ones are not copied. Send drops the
// message and returns false if the peer is not connected, the lane's queue is
// full, or the message is above MaxFrame. A node is not its own peer.
func (t *Transport) Send(to topology.NodeID, lane Lane, ch Channel, parts ...[]byte) bool {
	c := t.outboundFor(to, lane, parts)
	return c != nil && c.queue.push(dropIfFull, header{kind: kindMessage, channel: ch}, parts...)
}

// Queue is Send for a message that may wait for the next Flush.
func (t *Transport) Queue(to topology.NodeID, lane Lane, ch Channel, parts ...[]byte) bool {
	c := t.outboundFor(to, lane, parts)
	return c != nil && c.queue.add(dropIfFull, header{kind: kindMessage, channel: ch}, parts...)
}

// Flush sends the queued messages, with one write to each connection that has any. It never blocks.
func (t *Transport) Flush() {
	for _, p := range *t.peers.Load() {
		for _, lane := range [...]Lane{Bulk, Control} {
			if c := p.links[lane].conn.Load(); c != nil {
				c.queue.flush()
			}
		}
	}
}

// outboundFor returns the connection that a message takes, or nil if it is to be dropped.
func (t *Transport) outboundFor(to topology.NodeID, lane Lane, parts [][]byte) *conn {
	if n := totalLen(parts); n > t.cfg.MaxFrame {
		t.log.warn("dropped a message above the frame limit", to, "bytes", n, "limit", t.cfg.MaxFrame)
		return nil
	}
	return t.outbound(to, lane)
}

// Connected reports whether this node has a connection to a peer.
func (t *Transport) Connected(to topology.NodeID) bool { return t.outbound(to, Control) != nil }

// Close gives queued frames a moment to leave, then closes every connection and
// waits for every goroutine, handlers included. So a handler must not call it.
func (t *Transport) Close() error {
	t.mu.Lock()
	again := t.closed
	t.closed = true
	var writing []*conn
	for _, p := range *t.peers.Load() {
		for lane := range p.links {
			writing = append(writing, p.links[lane].conn.Load())
		}
		writing = append(writing, p.inbound[callLane])
	}
	t.mu.Unlock()

	flush, cancel := context.WithTimeout(t.ctx, flushOnClose)
	defer cancel()
	for _, c := range writing {
		if c != nil {
			c.queue.awaitEmpty(flush)
		}
	}
	t.stop()
	err := t.cfg.Listener.Close()
	t.wg.Wait()
	if again || errors.Is(err, net.ErrClosed) {
		return nil
	}
	return err
}

func (t *Transport) outbound(to topology.NodeID, lane Lane) *conn {
	if p := (*t.peers.Load())[to]; p != nil {
		return p.links[lane].conn.Load()
	}
	return nil
}

// ping shows peers that this process lives, even when it has nothing to say.
func (t *Transport) ping() {
	for base.Sleep(t.ctx, pingEvery) == nil {
		for id := range *t.peers.Load() {
			if c := t.outbound(id, Control); c != nil {
				c.queue.push(dropIfFull, header{kind: kindPing})
			}
		}
	}
}
