package client

import (
	"bytes"
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/datagram"
	"github.com/mrpd/mrpd/internal/front/thriftio"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// A ReplyMode says how the results of writes come back. Reads always answer over
// Thrift, and so does any write whose datagrams are lost or would be too large.
type ReplyMode string

// The reply modes.
const (
	// ReplyAuto uses UDP once a datagram has got through, and Thrift while none does.
	// Concurrent writes that the node called can answer itself share one Thrift response.
	ReplyAuto ReplyMode = "auto"
	// ReplyUDP has the replicas answer over UDP. If that is blocked, writes fail with
	// ErrUnavailable.
	ReplyUDP ReplyMode = "udp"
	// ReplyThrift has the node that was called answer, and opens no UDP socket.
	ReplyThrift ReplyMode = "thrift"
)

const (
	// A channel opens if one of nonceTries nonces arrives within nonceWait.
	nonceTries = 10
	nonceWait  = 100 * time.Millisecond
	// datagramWait is how long an ordered request waits before it fetches its results.
	datagramWait = 15 * time.Millisecond
	// A channel is given up after deafMisses lost replies and deafTime with no datagram.
	deafMisses = 3
	deafTime   = 250 * time.Millisecond
	// How long ReplyAuto does without a channel: after a failure of the node, and of UDP.
	reopenSoon  = time.Second
	reopenLater = 30 * time.Second
)

var errNoDatagram = errors.New("no UDP reply gets through; allow UDP from the nodes, or use the reply mode auto or thrift")

// A channel is a UDP socket that one node has agreed to direct replies to. Its
// goroutine reads until the socket is closed, by close or with the Client.
type channel struct {
	node   *endpoint
	socket net.PacketConn
	detach func() bool // from the Client's context
	reader *datagram.Reader
	to     mrpd.ReplyTo

	mu        sync.Mutex
	expected  map[uint64]*expectation // by tag
	tag       uint64
	misses    int // since the last datagram
	firstMiss time.Time
}

// An expectation gathers the first answer of each of a batch's partitions.
type expectation struct {
	batch    *commandBatch
	tag      uint64
	commands int
	results  [][][]byte
	heard    []bool
	ready    chan struct{} // closed once all are heard
}

// replies returns the channel for a write through this node, or nil to use Thrift.
func (e *endpoint) replies(ctx context.Context, patience time.Duration) (*channel, error) {
	mode := e.c.cfg.Reply
	for mode != ReplyThrift {
		e.mu.Lock()
		if e.channel == nil && e.opening == nil && (mode == ReplyUDP || time.Now().After(e.reopenAt)) {
			e.opening = &question{done: make(chan struct{})}
			e.c.work.Go(func() { e.listen(patience) })
		}
		ch, opening := e.channel, e.opening
		e.mu.Unlock()
		if ch != nil || mode == ReplyAuto {
			return ch, nil
		}
		select {
		case <-opening.done:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if opening.err != nil {
			return nil, opening.err
		}
	}
	return nil, nil
}

// listen opens a channel, and reads it for as long as it lasts.
func (e *endpoint) listen(patience time.Duration) {
	ch, err := e.openChannel(patience)
	_, link := errors.AsType[*linkError](err)

	e.mu.Lock()
	opening := e.opening
	e.channel, e.opening, e.reopenAt = ch, nil, time.Now().Add(reopenSoon)
	if err != nil && !link && !errors.Is(err, ErrWrongCluster) {
		e.reopenAt = time.Now().Add(reopenLater)
		err = fault.New(ErrUnavailable, "%s: %v", e.addr, err)
	}
	e.mu.Unlock()
	opening.err = err
	close(opening.done)

	if ch != nil {
		_ = ch.read(ch.accept)
		ch.close(reopenSoon)
	}
}

func (e *endpoint) openChannel(patience time.Duration) (_ *channel, err error) {
	ctx := e.c.ctx
	c, err := e.get(ctx, patience)
	if err != nil {
		return nil, err
	}
	defer func() { e.put(ctx, c, err) }()
	local := c.nc.LocalAddr().(*net.TCPAddr)
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: local.IP, Zone: local.Zone})
	if err != nil {
		return nil, err
	}
	_ = socket.SetReadBuffer(1 << 20) // a smaller one only loses more
	ch := &channel{node: e, socket: socket, expected: map[uint64]*expectation{}}
	if wrap := e.c.cfg.wrapUDP; wrap != nil {
		ch.socket = wrap(socket)
	}
	ch.to.CausalPositions = new(true)
	ch.to.Port = int32(socket.LocalAddr().(*net.UDPAddr).Port)
	ch.detach = context.AfterFunc(ctx, func() { _ = socket.Close() })
	for range nonceTries {
		if err = ch.greet(c); !errors.Is(err, errNoDatagram) {
			break
		}
	}
	if err != nil {
		ch.close(0)
		return nil, err
	}
	return ch, nil
}

// greet asks the node for a nonce, and waits for it on the socket.
func (ch *channel) greet(c *conn) error {
	var resp mrpd.OpenRepliesResponse
	client := ch.node.c
	if err := c.exchange(client.ctx, thriftio.Call("Replicas:openReplies", &mrpd.OpenRepliesRequest{Port: ch.to.Port}, 0), &resp); err != nil {
		return err
	}
	if client.cfg.sealed && len(resp.Key) == 0 {
		return errors.New("the node does not encrypt its UDP replies")
	}
	ch.reader, ch.to.Channel = datagram.NewReader(uint64(resp.Channel), resp.Key), resp.Channel
	_ = ch.socket.SetReadDeadline(time.Now().Add(nonceWait)) // if it is closed, the read says so
	err := ch.read(func(r datagram.Record) bool {
		ch.to.Nonce = bytes.Clone(r.Body)
		return r.Kind != datagram.Nonce
	})
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return errNoDatagram
	}
	return errors.Join(err, ch.socket.SetReadDeadline(time.Time{}))
}

// read hands visit the channel's records while it asks for more.
func (ch *channel) read(visit func(datagram.Record) (more bool)) error {
	buf := make([]byte, datagram.MaxSize)
	var records []datagram.Record
	for {
		n, _, err := ch.socket.ReadFrom(buf)
		if err != nil {
			return err
		}
		records, _ = ch.reader.Read(records[:0], buf[:n]) // anyone can send anything
		for _, r := range records {
			if !visit(r) {
				return nil
			}
		}
	}
}

// accept takes a partition's first answer. With the last one the callers have theirs,
// whether or not the node that was called has replied.
func (ch *channel) accept(r datagram.Record) (more bool) {
	ch.mu.Lock()
	defer ch.mu.Unlock()
	ch.misses = 0
	if r.Kind == datagram.Position {
		_ = ch.node.c.seen.FollowPosition(r.Body) // it never fails
		return true
	}
	x := ch.expected[r.Tag]
	if x == nil {
		return true
	}
	i := slices.Index(x.batch.parts, r.Partition)
	if i < 0 || x.heard[i] {
		return true
	}
	if x.heard[i] = true; r.Kind == datagram.Results {
		if results, err := datagram.ParseResults(bytes.Clone(r.Body)); err == nil && len(results) == x.commands {
			x.results[i] = results
		}
	}
	if !slices.Contains(x.heard, false) {
		close(x.ready)
		if !slices.ContainsFunc(x.results, func(r [][]byte) bool { return r == nil }) {
			x.batch.settle(x.results, nil)
		}
	}
	return true
}

// address returns where one request's replies are to go, with a new tag.
func (ch *channel) address() *mrpd.ReplyTo {
	ch.mu.Lock()
	defer ch.mu.Unlock()
	ch.tag++
	to := ch.to
	to.Tag = int64(ch.tag)
	return &to
}

func (ch *channel) expect(b *commandBatch, tag uint64) *expectation {
	ch.mu.Lock()
	defer ch.mu.Unlock()
	n := len(b.parts)
	x := &expectation{b, tag, len(b.commands), make([][][]byte, n), make([]bool, n), make(chan struct{})}
	ch.expected[tag] = x
	return x
}

func (ch *channel) forget(x *expectation) {
	ch.mu.Lock()
	defer ch.mu.Unlock()
	delete(ch.expected, x.tag)
}

// await returns the results that come in good time; the others are nil.
func (ch *channel) await(x *expectation) (results [][][]byte, lost bool) {
	select {
	case <-x.ready:
	case <-time.After(datagramWait):
		lost = true
	}
	ch.forget(x)
	return x.results, lost
}

// missed notes that a request has run and its replies have not come.
func (ch *channel) missed() {
	ch.mu.Lock()
	if ch.misses++; ch.misses == 1 {
		ch.firstMiss = time.Now()
	}
	deaf := ch.misses >= deafMisses && time.Since(ch.firstMiss) >= deafTime
	ch.mu.Unlock()
	if deaf {
		ch.close(reopenLater)
	}
}

// close ends the channel. ReplyAuto opens no other for a while.
func (ch *channel) close(pause time.Duration) {
	e := ch.node
	e.mu.Lock()
	if e.channel == ch {
		e.channel, e.reopenAt = nil, time.Now().Add(pause)
	}
	e.mu.Unlock()
	ch.detach()
	_ = ch.socket.Close()
}
