package harness

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"sync"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/front/thriftio"
)

// A Meddler answers a Go client's call in a node's place. forward passes a call on to
// the node. An error closes the connection. Messages have no frame.
type Meddler func(call Message, forward func(Message) (Message, error)) (Message, error)

// A Message is a call or a reply of mrpd.thrift in the binary protocol.
type Message []byte

// Decode reads the request or the response, and reports whether the message has one
// and is for this method. A call's method has its service, as in "Admin:ping".
func (m Message) Decode(method string, into thrift.TStruct) bool {
	ctx, d := context.Background(), thriftio.NewDecoder(thriftio.Binary, m)
	h, err := thriftio.ReadHeader(ctx, d)
	if err != nil || h.Name != method {
		return false
	}
	_, kind, id, err := d.ReadFieldBegin(ctx)
	return err == nil && kind == thrift.STRUCT && (h.Type == thrift.CALL || id == 0) && into.Read(ctx, d) == nil
}

// With returns a message that Decode has accepted, with another request or response.
func (m Message) With(body thrift.TStruct) Message {
	// Version, name, sequence id and field header come first; the field's end comes last.
	head := 4 + 4 + int(binary.BigEndian.Uint32(m[4:])) + 4 + 3
	encoded, _ := thrift.NewTSerializer().Write(context.Background(), body) // writes to memory cannot fail
	return append(append(m[:head:head], encoded...), thrift.STOP)
}

// A Proxy stands between Go clients and one node. Close ends its goroutines.
type Proxy struct {
	listener net.Listener
	cancel   context.CancelFunc
	work     sync.WaitGroup
}

// StartProxy listens on a free loopback port. meddle is called concurrently.
func StartProxy(node string, meddle Meddler) (*Proxy, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	p := &Proxy{listener: listener, cancel: cancel}
	p.work.Go(func() {
		for {
			in, err := listener.Accept()
			if err != nil {
				return
			}
			p.work.Go(func() { relay(ctx, in, node, meddle) })
		}
	})
	return p, nil
}

// Addr returns the address for clients.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// Close closes every connection.
func (p *Proxy) Close() {
	_ = p.listener.Close()
	p.cancel()
	p.work.Wait()
}

func relay(ctx context.Context, in net.Conn, node string, meddle Meddler) {
	defer in.Close()
	out, err := new(net.Dialer).DialContext(ctx, "tcp", node)
	if err != nil {
		return
	}
	defer out.Close()
	defer context.AfterFunc(ctx, func() { _, _ = in.Close(), out.Close() })()
	forward := func(call Message) (Message, error) {
		if err := writeFrame(out, call); err != nil {
			return nil, err
		}
		return readFrame(out)
	}
	for err == nil {
		var m Message
		if m, err = readFrame(in); err == nil {
			m, err = meddle(m, forward)
		}
		if err == nil {
			err = writeFrame(in, m)
		}
	}
}

func readFrame(r io.Reader) (Message, error) {
	var size uint32
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return nil, err
	}
	m := make(Message, size)
	_, err := io.ReadFull(r, m)
	return m, err
}

func writeFrame(w io.Writer, m Message) error {
	_, err := w.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(m))), m...))
	return err
}
