package server

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"math"
	"net"
	"net/netip"
	"sync"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/datagram"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

const (
	// A target of the second format wants causal positions. It needs feature level 2.
	targetFormat, positionsFormat = 1, 2

	nonceSize = 16
	keySize   = 32
)

// UDP configures the replies that a node's replicas send straight to clients.
type UDP struct {
	// Conn is only written to. Without one, clients get their results over Thrift.
	Conn net.PacketConn
	// Sealed encrypts and authenticates the replies to this node's clients, and sends
	// none in the clear. Set it if Thrift connections, which carry the keys, are private.
	Sealed bool
	// OneHost says that all nodes are on this machine. Otherwise a client's loopback or
	// link-local address means nothing to any node but the one that it called.
	OneHost bool
}

// A target is where a channel's datagrams go. Only a node makes one, from the address
// of a Thrift connection, so no client can name a third party. With the request's tag
// it is a replica.Request's ReplyTo:
//
//	format (1 or 2) | node | address, as a string | channel | key, as a string | tag
type target struct {
	node    topology.NodeID // that opened the channel
	addr    netip.AddrPort
	channel uint64
	key     [keySize]byte // zero unless sealed

	positions bool
}

func (t *target) keyBytes() []byte {
	if t.key == [keySize]byte{} {
		return nil
	}
	return t.key[:]
}

func (t *target) append(b []byte) []byte {
	addr, _ := t.addr.MarshalBinary() // it never fails
	format := byte(targetFormat)
	if t.positions {
		format = positionsFormat
	}
	b = wire.AppendBytes(wire.AppendUint(append(b, format), t.node), addr)
	return wire.AppendBytes(wire.AppendUint(b, t.channel), t.keyBytes())
}

func parseReplyTo(b []byte) (t target, tag uint64, ok bool) {
	r := wire.NewReader(b)
	format := r.Uint8()
	t.positions = format == positionsFormat
	known := format == targetFormat || t.positions
	t.node = topology.NodeID(r.Uint32())
	err := t.addr.UnmarshalBinary(r.Bytes())
	t.channel = r.Uint()
	copy(t.key[:], r.Bytes())
	tag = r.Uint()
	return t, tag, known && err == nil && r.Close() == nil
}

// A replier opens channels and sends replies. It keeps no record of a channel: the
// nonce and the key are MACs of its target, under a secret that dies with the process.
type replier struct {
	UDP
	node   topology.NodeID
	secret [32]byte
	// maxOutboxes bounds the channels that it keeps state for, at about 3 KiB each.
	maxOutboxes int

	mu                   sync.Mutex // guards the rest
	outboxes             map[target]*outbox
	filled               []*outbox
	body, record, packet []byte
}

// An outbox gathers the records of one channel's next datagram.
type outbox struct {
	to      *net.UDPAddr
	writer  *datagram.Writer
	records []byte
}

func newReplier(cfg *Config) *replier {
	u := &replier{UDP: cfg.UDP, node: cfg.NodeID, maxOutboxes: 2 * cfg.Limits.withDefaults().Conns, outboxes: map[target]*outbox{}}
	_, _ = rand.Read(u.secret[:]) // it never fails
	return u
}

// target returns a channel to a port at c's address, and its nonce.
func (u *replier) target(c *conn, port int32, channel uint64) (t target, nonce []byte, ok bool) {
	from, ok := c.nc.RemoteAddr().(*net.TCPAddr)
	if !ok || u.Conn == nil || port < 1 || port > math.MaxUint16 {
		return t, nil, false
	}
	t = target{node: u.node, addr: netip.AddrPortFrom(from.AddrPort().Addr().Unmap(), uint16(port)), channel: channel}
	mac := hmac.New(sha256.New, u.secret[:])
	mac.Write(t.append(nil))
	nonce = mac.Sum(nil)[:nonceSize]
	if u.Sealed {
		mac.Write([]byte("key"))
		mac.Sum(t.key[:0])
	}
	return t, nonce, true
}

// open sends the nonce of a new channel. The node draws the channel, so that no
// client can ask for another's key.
func (u *replier) open(c *conn, port int32) (*mrpd.OpenRepliesResponse, error) {
	var id [8]byte
	_, _ = rand.Read(id[:]) // it never fails
	t, nonce, ok := u.target(c, port, binary.BigEndian.Uint64(id[:]))
	if !ok {
		return nil, fault.New(fault.ErrInvalid, "node %d cannot send replies to UDP port %d", u.node, port)
	}
	hello := datagram.NewWriter(t.channel, t.keyBytes()).Datagram(nil, datagram.Record{Kind: datagram.Nonce, Body: nonce}.Append(nil))
	_, _ = u.Conn.WriteTo(hello, net.UDPAddrFromAddrPort(t.addr)) // the client notices a loss
	return &mrpd.OpenRepliesResponse{Channel: int64(t.channel), Key: t.keyBytes()}, nil
}

// replyTo returns a request's ReplyTo, or nil unless the client echoes the right nonce.
func (u *replier) replyTo(c *conn, to *mrpd.ReplyTo) []byte {
	if to == nil {
		return nil
	}
	t, nonce, ok := u.target(c, to.Port, uint64(to.Channel))
	if !ok || !hmac.Equal(nonce, to.Nonce) {
		return nil
	}
	t.positions = to.GetCausalPositions() && c.s.cfg.cluster().Level >= topology.Level2
	return wire.AppendUint(t.append(make([]byte, 0, replica.MaxReplyTo)), uint64(to.Tag))
}

// SendReplies is the function for replica.Host.OnReply. Replies to one client share
// datagrams. Any may be lost: the client then fetches it.
func (s *Server) SendReplies(replies []replica.Reply) {
	u, position := s.udp, sync.OnceValue(s.position)
	u.mu.Lock()
	defer u.mu.Unlock()
	for i := range replies {
		r := &replies[i]
		t, tag, ok := parseReplyTo(r.To)
		if !ok || !u.maySend(&t) || t.positions && position() == "" {
			continue
		}
		kind, fits := datagram.Results, false
		if u.body, fits = datagram.AppendResults(u.body[:0], r.Results); !fits || r.Err != nil {
			kind, u.body = datagram.Fetch, u.body[:0]
		}
		u.record = datagram.Record{Kind: kind, Tag: tag, Partition: r.Partition, Body: u.body}.Append(u.record[:0])
		box := u.outbox(t)
		if len(box.records) == 0 {
			u.filled = append(u.filled, box)
		} else if len(box.records)+len(u.record) > datagram.MaxRecords {
			u.flush(box)
		}
		if t.positions && len(box.records) == 0 {
			box.records = datagram.Record{Kind: datagram.Position, Body: []byte(position())}.Append(box.records)
		}
		box.records = append(box.records, u.record...)
	}
	for _, box := range u.filled {
		u.flush(box)
	}
	clear(u.filled)
	u.filled = u.filled[:0]
}

func (u *replier) maySend(t *target) bool {
	ip := t.addr.Addr()
	local := ip.IsLoopback() || ip.IsLinkLocalUnicast()
	return u.Conn != nil && (!u.Sealed || t.keyBytes() != nil) && (!local || u.OneHost || t.node == u.node)
}

func (u *replier) outbox(t target) *outbox {
	box := u.outboxes[t]
	if box == nil {
		if len(u.outboxes) == u.maxOutboxes {
			clear(u.outboxes)
		}
		box = &outbox{to: net.UDPAddrFromAddrPort(t.addr), writer: datagram.NewWriter(t.channel, t.keyBytes())}
		u.outboxes[t] = box
	}
	return box
}

func (u *replier) flush(box *outbox) {
	u.packet = box.writer.Datagram(u.packet, box.records)
	box.records = box.records[:0]
	_, _ = u.Conn.WriteTo(u.packet, box.to)
}
