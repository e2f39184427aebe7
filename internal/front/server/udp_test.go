package server

import (
	"bytes"
	"net"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/datagram"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// A postbox keeps datagrams instead of sending them.
type postbox struct {
	net.PacketConn
	to   []string
	sent [][]byte
}

func (p *postbox) WriteTo(b []byte, to net.Addr) (int, error) {
	p.to, p.sent = append(p.to, to.String()), append(p.sent, bytes.Clone(b))
	return len(b), nil
}

// A caller is a connection that has nothing but an address.
type caller struct {
	net.Conn
	ip string
}

func (c caller) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.ParseIP(c.ip), Port: 1} }

func from(ip string) *conn { return &conn{nc: caller{ip: ip}} }

func replyingNode(id topology.NodeID, udp UDP) (*Server, *postbox) {
	box := new(postbox)
	udp.Conn = box
	return &Server{udp: newReplier(&Config{NodeID: id, UDP: udp})}, box
}

// handshake opens a channel to port 4000 of ip, as a client does.
func handshake(t *testing.T, s *Server, box *postbox, ip string) (mrpd.ReplyTo, *datagram.Reader) {
	t.Helper()
	resp, err := s.udp.open(from(ip), 4000)
	if err != nil {
		t.Fatal(err)
	}
	r := datagram.NewReader(uint64(resp.Channel), resp.Key)
	records, err := r.Read(nil, box.sent[0])
	if err != nil || box.to[0] != ip+":4000" || (len(resp.Key) > 0) != s.udp.Sealed || len(resp.Key) > 0 && bytes.Contains(resp.Key, records[0].Body) {
		t.Fatal(err, box.to, resp)
	}
	box.to, box.sent = nil, nil
	return mrpd.ReplyTo{Port: 4000, Channel: resp.Channel, Nonce: records[0].Body, Tag: 7}, r
}

func TestRepliesNeedTheNonceFromTheSameAddress(t *testing.T) {
	s, box := replyingNode(1, UDP{})
	restarted, _ := replyingNode(1, UDP{})
	good, _ := handshake(t, s, box, "192.0.2.1")
	if s.udp.replyTo(from("192.0.2.1"), &good) == nil || s.udp.replyTo(from("192.0.2.2"), &good) != nil || restarted.udp.replyTo(from("192.0.2.1"), &good) != nil {
		t.Fatal("the nonce must work from its address, on its node, and nowhere else")
	}
	for _, bad := range []mrpd.ReplyTo{
		{Port: 4001, Channel: good.Channel, Nonce: good.Nonce},
		{Port: 4000 + 1<<16, Channel: good.Channel, Nonce: good.Nonce},
		{Port: 4000, Channel: good.Channel + 1, Nonce: good.Nonce},
		{Port: 4000, Channel: good.Channel},
	} {
		if s.udp.replyTo(from("192.0.2.1"), &bad) != nil {
			t.Errorf("%v passed", bad)
		}
	}
}

func TestRepliesShareDatagrams(t *testing.T) {
	for _, sealed := range []bool{false, true} {
		front, box := replyingNode(1, UDP{Sealed: sealed})
		to, reader := handshake(t, front, box, "192.0.2.1")
		replyTo := front.udp.replyTo(from("192.0.2.1"), &to)
		replies := []replica.Reply{{To: replyTo, Results: [][]byte{make([]byte, 2000)}}, {To: replyTo, Err: fault.ErrResultGone}, {To: []byte{2}}}
		for range 100 {
			replies = append(replies, replica.Reply{To: replyTo, Results: [][]byte{[]byte("a private result")}})
		}
		other, box := replyingNode(2, UDP{Sealed: sealed})
		other.SendReplies(replies)
		kinds := map[datagram.Kind]int{}
		for _, b := range box.sent {
			shows := bytes.Contains(b, []byte("private"))
			records, err := reader.Read(nil, b)
			if err != nil || len(b) > datagram.MaxSize || shows == sealed {
				t.Fatal(err, len(b), shows)
			}
			for _, r := range records {
				kinds[r.Kind]++
			}
		}
		if len(box.sent) != 2 || kinds[datagram.Fetch] != 2 || kinds[datagram.Results] != 100 {
			t.Fatalf("%d datagrams held %v", len(box.sent), kinds)
		}
	}
}

func TestWhoMayReply(t *testing.T) {
	for _, c := range []struct {
		client string
		node   topology.NodeID
		udp    UDP
		want   int
	}{
		{"127.0.0.1", 1, UDP{}, 1},
		{"127.0.0.1", 2, UDP{}, 0}, // that is another machine's loopback
		{"127.0.0.1", 2, UDP{OneHost: true}, 1},
		{"192.0.2.1", 2, UDP{Sealed: true}, 0}, // the channel has no key
	} {
		front, box := replyingNode(1, UDP{})
		to, _ := handshake(t, front, box, c.client)
		s, box := replyingNode(c.node, c.udp)
		if s.SendReplies([]replica.Reply{{To: front.udp.replyTo(from(c.client), &to)}}); len(box.sent) != c.want {
			t.Errorf("%+v: %d datagrams", c, len(box.sent))
		}
	}
}

func FuzzParseReplyTo(f *testing.F) {
	s, _ := replyingNode(1, UDP{Sealed: true})
	seed, _, _ := s.udp.target(from("2001:db8::1"), 4000, 5)
	f.Add(append(seed.append(nil), 7))
	f.Fuzz(func(t *testing.T, b []byte) {
		if parsed, _, ok := parseReplyTo(b); ok {
			if again, _, ok := parseReplyTo(append(parsed.append(nil), 0)); !ok || again != parsed {
				t.Fatalf("%v became %v", parsed, again)
			}
		}
	})
}
