package server

import (
	"cmp"
	"context"
	"fmt"
	"runtime/debug"
	"strings"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/thriftio"
)

// A call is one request on its way to a reply. It is also the context that its
// handler gets, from which callOf recovers it.
//
// A handler starts as its connection's reader. It does whatever must happen in
// arrival order, and calls yield before it waits for anything.
type call struct {
	context.Context
	conn  *conn
	roles Roles
	// unready is why the node has no roles. Only a status and a ping get to their handlers then.
	unready error

	turn     <-chan struct{} // closed once the request before is answered
	answered chan struct{}
	yielded  bool
	out      *thriftio.Encoder
	refusal  error // from refuse

	allowed, budgeted int // bytes of the request
	held              int // bytes of the reply
	reserved          int // bytes set aside for its results
}

type callKey struct{}

func (k *call) Value(key any) any {
	if key == (callKey{}) {
		return k
	}
	return k.Context.Value(key)
}

func callOf(ctx context.Context) *call { return ctx.Value(callKey{}).(*call) }

func (c *conn) newCall() *call {
	k := &call{Context: c.ctx, conn: c, turn: c.last, answered: make(chan struct{})}
	c.last = k.answered
	c.calls.Add(1)
	c.s.calls.Add(1)
	return k
}

// yield lets the connection's next request be read and started.
func (k *call) yield() {
	if !k.yielded {
		k.yielded = true
		k.conn.handOver()
	}
}

// awaitTurn waits until every earlier reply has been sent. A handler calls it
// before it fetches a large reply, so that a connection holds one at most.
func (k *call) awaitTurn() {
	select {
	case <-k.turn:
	default:
		k.yield()
		<-k.turn
	}
}

// hold accounts for a reply of n bytes until it is sent, if there is room. It
// may succeed once only.
func (k *call) hold(n int) bool {
	if n > allowance {
		if !k.conn.s.replies.tryTake(n) {
			return false
		}
		k.held = n
	}
	k.grow(n)
	return true
}

// grow makes room in the encoder for a reply of n bytes. The call of a Visit has none.
func (k *call) grow(n int) {
	if k.out != nil {
		k.out.Grow(n + 256)
	}
}

// refuse is for calls that declare no exceptions. The handler returns its
// result, and the client gets err's text as it is.
func (k *call) refuse(err error) error {
	k.refusal = err
	return thrift.ErrAbandonRequest
}

// run reads a request and answers it. It reports whether another may be read.
func (k *call) run() (more bool) {
	c := k.conn
	defer k.finish()
	req, err := k.read()
	if err != nil {
		return false
	}
	if req.refusal == nil {
		k.dispatch(req.message)
		return true
	}
	c.warn("refusing a request", "error", req.refusal.Error())
	k.release()
	<-k.turn // without yielding: the rest of the request may be unread
	k.sendRefusal(req.header, req.refusal)
	return !req.lost && c.skip(req.unread) == nil
}

func (k *call) finish() {
	c := k.conn
	k.release()
	c.s.replies.give(k.held)
	c.s.results.give(k.reserved)
	<-k.turn
	c.active.set(c.s)
	c.calls.Add(-1)
	c.s.calls.Add(-1)
	close(k.answered)
	<-c.slots
}

func (k *call) dispatch(msg []byte) {
	c := k.conn
	codec := thriftio.TakeCodec(c.protocol, msg)
	in := codec.In
	k.out = codec.Out

	h, err := thriftio.ReadHeader(k, in)
	method := c.s.methods[h.Name]
	if method != nil && !strings.Contains(h.Name, thrift.MULTIPLEXED_SEPARATOR) {
		c.mayIdle.Store(true) // only URingPaxos's calls name no service
	}
	switch {
	case err != nil:
		err = malformed(err)
	case h.Type != thrift.CALL:
		err = thrift.NewTApplicationException(thrift.INVALID_MESSAGE_TYPE_EXCEPTION,
			fmt.Sprintf("%q came as a message of type %d; every request must be a call, and none is oneway", h.Name, h.Type))
	case method == nil:
		err = c.s.unknownMethod(h.Name)
	case c.excess:
		err = fault.New(fault.ErrOverloaded, "node %d has its limit of %d client connections", c.s.cfg.NodeID, c.s.cfg.Limits.Conns)
	default:
		if err = k.admit(h.Name); err == nil {
			k.carryPositions(h.Name, in)
			err = k.process(method, h, in)
		}
	}
	if err != nil && k.refusal == nil {
		c.warn("refusing a request", "error", err.Error())
	}
	k.release()

	if err != nil {
		k.sendRefusal(h, err) // a failure may have left the codec in the middle of a struct
		return
	}
	k.send(k.out.Frame())
	codec.Recycle()
}

// admit returns why a method may not run, if it may not.
func (k *call) admit(method string) error {
	c := k.conn
	// The roles come first: a node that has them also knows its cluster.
	k.roles, k.unready = c.s.cfg.Roles()
	if err := cmp.Or(c.mayCall(method), c.checkCluster()); err != nil {
		return err
	}
	if method == "Admin:status" || method == "Admin:ping" {
		return nil
	}
	return k.unready
}

// process runs a generated processor. If it returns an error, k.out is of no use.
func (k *call) process(method thrift.TProcessorFunction, h thriftio.Header, in thrift.TProtocol) (err error) {
	defer func() {
		if p := recover(); p != nil {
			k.conn.warn("a request handler panicked", "method", h.Name, "panic", fmt.Sprint(p), "stack", string(debug.Stack()))
			err = thrift.NewTApplicationException(thrift.INTERNAL_ERROR, "internal error in "+h.Name+"; see the node's log")
		}
	}()
	ok, failure := method.Process(k, h.Seq, in, k.out)
	switch {
	case ok:
		return nil
	case k.refusal != nil:
		return k.refusal
	}
	return malformed(failure)
}

func (k *call) sendRefusal(h thriftio.Header, err error) {
	out := thriftio.NewReplyEncoder(k.conn.protocol)
	out.Refuse(h, err)
	k.send(out.Frame())
}

func (k *call) send(frame []byte) {
	k.awaitTurn()
	if !k.conn.framed {
		frame = frame[thriftio.FrameHeader:]
	}
	k.conn.write(frame)
}

func malformed(cause error) error {
	return thrift.NewTApplicationException(thrift.PROTOCOL_ERROR, "malformed request: "+cause.Error())
}

func (s *Server) unknownMethod(name string) error {
	text := fmt.Sprintf("unknown method %q", name)
	service, _, multiplexed := strings.Cut(name, ":")
	known := false
	for full := range s.methods {
		if prefix, ok := strings.CutSuffix(full, ":"+name); ok {
			text += fmt.Sprintf(": use a multiplexed protocol with the service name %q", prefix)
			break
		}
		known = known || strings.HasPrefix(full, service+":")
	}
	if multiplexed && !known {
		text = fmt.Sprintf("unknown service %q", service)
	}
	return thrift.NewTApplicationException(thrift.UNKNOWN_METHOD, text)
}
