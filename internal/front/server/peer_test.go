package server_test

import (
	"context"
	"errors"
	"math"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/thrift/mrpd"
	"github.com/mrpd/mrpd/thrift/uringpaxos"
)

type dialect struct {
	protocol string
	framed   bool
}

var (
	usual    = dialect{"binary", true}
	dialects = []dialect{usual, {"binary", false}, {"old", true}, {"old", false}, {"compact", true}, {"compact", false}}
)

// A peer is a client made of the Thrift library and generated code alone.
type peer struct {
	*mrpd.MulticastClient
	admin *mrpd.AdminClient
	uring *uringpaxos.URingPaxosClient
	proto thrift.TProtocol
	nc    net.Conn
}

func dial(t *testing.T, addr string, d dialect) *peer {
	t.Helper()
	nc, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { nc.Close() })
	_ = nc.SetDeadline(time.Now().Add(time.Minute))
	conf := &thrift.TConfiguration{MaxFrameSize: math.MaxInt32, MaxMessageSize: math.MaxInt32, TBinaryStrictWrite: new(d.protocol != "old")}
	var trans thrift.TTransport = thrift.NewStreamTransportRW(nc)
	if d.framed {
		trans = thrift.NewTFramedTransportConf(trans, conf)
	}
	p := &peer{nc: nc, proto: thrift.NewTBinaryProtocolConf(trans, conf)}
	if d.protocol == "compact" {
		p.proto = thrift.NewTCompactProtocolConf(trans, conf)
	}
	p.MulticastClient = mrpd.NewMulticastClient(p.service("Multicast"))
	p.admin = mrpd.NewAdminClient(p.service("Admin"))
	p.uring = uringpaxos.NewURingPaxosClient(thrift.NewTStandardClient(p.proto, p.proto))
	return p
}

func (p *peer) service(name string) *thrift.TStandardClient {
	return thrift.NewTStandardClient(p.proto, thrift.NewTMultiplexedProtocol(p.proto, name))
}

// post sends a call of the Multicast service without reading its reply.
func (p *peer) post(t *testing.T, seq int, method string, args thrift.TStruct) {
	t.Helper()
	must(t, p.service("").Send(t.Context(), p.proto, int32(seq), "Multicast:"+method, args))
}

func (p *peer) collect(seq int, method string, result thrift.TStruct) error {
	return p.service("").Recv(context.Background(), p.proto, int32(seq), method, result)
}

func (p *peer) ping(t *testing.T) {
	t.Helper()
	_, err := p.admin.Ping(t.Context(), &mrpd.PingRequest{})
	must(t, err)
}

func one(data []byte) *mrpd.MulticastRequest {
	return &mrpd.MulticastRequest{Group: 1, Messages: [][]byte{data}}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantError checks that err is an E that mentions text.
func wantError[E error](t *testing.T, err error, text string) {
	t.Helper()
	e, ok := errors.AsType[E](err)
	if !ok || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want a %T with %q", err, e, text)
	}
}
