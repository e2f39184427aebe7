package transport

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

const (
	maxCalls     = 4096 // served at once
	maxErrorText = 4 << 10
)

// errorKinds maps an error frame's code, less one, to its sentinel. Any other
// code is an error of no kind.
var errorKinds = []error{
	fault.ErrOutcomeUnknown, // first, since an error that is also of another kind must not look safe to retry
	fault.ErrInvalid, fault.ErrWrongNode, fault.ErrUnavailable, fault.ErrOverloaded,
}

// Call sends a request, which the caller must never change, and waits for the
// reply. The handler's error keeps its text and its kind among fault's sentinels.
// Otherwise the error is fault.ErrUnavailable if the request was certainly not
// sent, and fault.ErrOutcomeUnknown if it may have been. If ctx ended, the error
// matches ctx.Err() too.
func (t *Transport) Call(ctx context.Context, to topology.NodeID, ch Channel, request []byte) ([]byte, error) {
	if len(request) > t.cfg.MaxFrame {
		return nil, fault.New(fault.ErrInvalid, "a request of %d bytes is above the frame limit of %d", len(request), t.cfg.MaxFrame)
	}
	if err := ctx.Err(); err != nil {
		return nil, fmt.Errorf("%w: did not call node %d: %w", fault.ErrUnavailable, to, err)
	}
	c := t.outbound(to, callLane)
	if c == nil {
		return nil, fault.New(fault.ErrUnavailable, "node %d is not connected", to)
	}
	id, result := c.calls.add()
	if !c.queue.push(dropIfFull, header{kind: kindRequest, channel: ch, call: id}, request) {
		c.calls.remove(id)
		return nil, fault.New(fault.ErrUnavailable, "the connection to node %d is closed or backed up", to)
	}
	select {
	case r, ok := <-result:
		if !ok {
			return nil, fault.New(fault.ErrOutcomeUnknown, "the connection to node %d broke during a call", to)
		}
		return r.reply, r.err
	case <-ctx.Done():
		c.calls.remove(id)
		c.queue.push(exceedIfFull, header{kind: kindCancel, call: id})
		return nil, fmt.Errorf("%w: gave up a call to node %d: %w", fault.ErrOutcomeUnknown, to, ctx.Err())
	}
}

type callResult struct {
	reply []byte
	err   error
}

// pendingCalls is the calling end of a connection.
type pendingCalls struct {
	mu      sync.Mutex
	last    uint64
	waiting map[uint64]chan callResult
	broken  bool
}

// add returns a new call's id, and a channel that yields its result or is
// closed when the connection breaks.
func (p *pendingCalls) add() (uint64, <-chan callResult) {
	result := make(chan callResult, 1)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.broken {
		close(result)
		return 0, result
	}
	if p.waiting == nil {
		p.waiting = map[uint64]chan callResult{}
	}
	p.last++
	p.waiting[p.last] = result
	return p.last, result
}

func (p *pendingCalls) remove(id uint64) chan callResult {
	p.mu.Lock()
	defer p.mu.Unlock()
	result := p.waiting[id]
	delete(p.waiting, id)
	return result
}

// settle hands a reply to its caller, if that still waits.
func (p *pendingCalls) settle(h header, payload []byte) bool {
	var r callResult
	switch code := int(h.channel); {
	case h.kind == kindReply:
		r.reply = payload
	case h.kind != kindError:
		return false
	case code >= 1 && code <= len(errorKinds):
		r.err = fault.New(errorKinds[code-1], "%s", payload)
	default:
		r.err = errors.New(string(payload))
	}
	if result := p.remove(h.call); result != nil {
		result <- r
	}
	return true
}

func (p *pendingCalls) breakOff() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, result := range p.waiting {
		close(result)
	}
	p.waiting, p.broken = nil, true
}

// A callServer is the serving end of a connection.
type callServer struct {
	t *Transport
	c *conn

	mu      sync.Mutex
	running map[uint64]context.CancelFunc
}

func (s *callServer) handle(h header, payload []byte) bool {
	switch h.kind {
	case kindRequest:
		s.start(h, payload)
	case kindCancel:
		s.cancel(h.call)
	default:
		return false
	}
	return true
}

func (s *callServer) start(h header, request []byte) {
	t := s.t
	fn := t.callHandlers[h.channel].Load()
	if fn == nil || *fn == nil {
		s.reply(h.call, nil, fault.New(fault.ErrUnavailable, "node %d does not serve calls on channel %d", t.cfg.Self, h.channel))
		return
	}
	size := len(request)
	if !t.serving.acquire(size) {
		s.reply(h.call, nil, fault.New(fault.ErrOverloaded, "node %d is serving too many calls from its peers", t.cfg.Self))
		return
	}
	ctx, cancel := context.WithCancel(s.c.ctx)
	s.mu.Lock()
	s.running[h.call] = cancel
	s.mu.Unlock()
	t.wg.Go(func() {
		reply, err := (*fn)(ctx, s.c.peer.id, request)
		// A reply that waits for room in the queue holds back new calls.
		t.serving.adjust(0, len(reply)-size)
		if ctx.Err() == nil {
			s.reply(h.call, reply, err)
		}
		s.cancel(h.call)
		t.serving.adjust(-1, -len(reply))
	})
}

func (s *callServer) cancel(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if cancel := s.running[id]; cancel != nil {
		cancel()
		delete(s.running, id)
	}
}

func (s *callServer) reply(id uint64, reply []byte, err error) {
	limit := s.t.cfg.MaxFrame
	if err == nil && len(reply) > limit {
		err = fault.New(fault.ErrOutcomeUnknown, "a reply of %d bytes is above the frame limit of %d", len(reply), limit)
	}
	h := header{kind: kindReply, call: id}
	if err != nil {
		code := 1 + slices.IndexFunc(errorKinds, func(kind error) bool { return errors.Is(err, kind) })
		h.kind, h.channel = kindError, Channel(code)
		reply = []byte(err.Error())
		reply = reply[:min(len(reply), maxErrorText, limit)]
	}
	s.c.queue.push(waitIfFull, h, reply)
}

// A callBudget counts the calls being served, and their bytes.
type callBudget struct {
	maxBytes int

	mu           sync.Mutex
	calls, bytes int
}

func (b *callBudget) acquire(size int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.calls >= maxCalls || b.bytes > 0 && b.bytes+size > b.maxBytes {
		return false
	}
	b.calls++
	b.bytes += size
	return true
}

func (b *callBudget) adjust(calls, bytes int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.calls += calls
	b.bytes += bytes
}

// CanCall reports whether the connection that a Call to a node would use is up.
func (t *Transport) CanCall(to topology.NodeID) bool { return t.outbound(to, callLane) != nil }
