package server

import (
	"encoding/binary"
	"errors"
	"io"
	"math"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/thriftio"
)

// A request is what reading one message gave. It has a message or a refusal.
type request struct {
	message []byte
	refusal error
	header  thriftio.Header // with a refusal, as far as it could be read
	unread  int             // with a refusal, bytes of its frame still to pass over
	lost    bool            // with a refusal: where the next message starts is unknown
}

// read takes the next message off the connection.
func (k *call) read() (request, error) {
	c := k.conn
	c.unnoted = 0
	c.reading.set(c.s)
	defer c.reading.clear()
	if c.framed {
		return k.readFramed()
	}
	return k.readUnframed()
}

func (k *call) readFramed() (request, error) {
	c := k.conn
	head, err := c.in.Peek(thriftio.FrameHeader)
	if err != nil {
		return request{}, err
	}
	size := int(min(binary.BigEndian.Uint32(head), math.MaxInt32))
	_, _ = c.in.Discard(thriftio.FrameHeader)

	var refusal error
	if size > c.s.maxRequest() {
		refusal = c.s.tooLarge(size)
	} else {
		// A length alone reserves nothing: the bytes must have begun to arrive.
		if _, err := c.in.Peek(min(size, c.in.Size())); err != nil {
			return request{}, err
		}
		refusal = k.reserve(size)
	}
	if refusal != nil {
		scan := thriftio.NewScanner(c.protocol, c.in, io.Discard)
		h, err := scan.Header(c.ctx)
		unread := size - scan.Offset()
		return request{refusal: refusal, header: h, unread: unread, lost: err != nil || unread < 0}, nil
	}
	msg := make([]byte, size)
	_, err = io.ReadFull(c.in, msg)
	return request{message: msg}, err
}

func (k *call) readUnframed() (request, error) {
	c := k.conn
	rec := &recorder{call: k}
	scan := thriftio.NewScanner(c.protocol, c.in, rec)
	h, err := scan.Header(c.ctx)
	if err == nil {
		err = scan.Body(c.ctx)
	}
	switch {
	case err != nil && c.polls.Err() != nil:
		return request{}, err
	case err != nil:
		return request{refusal: malformed(err), header: h, lost: true}, nil
	case scan.Offset() > c.s.maxRequest():
		return request{refusal: c.s.tooLarge(scan.Offset()), header: h}, nil
	case rec.refusal != nil:
		return request{refusal: rec.refusal, header: h}, nil
	}
	return request{message: rec.message}, nil
}

// A recorder collects an unframed message. Past a limit it lets go, and the scan
// goes on only to find the end.
type recorder struct {
	call    *call
	message []byte
	size    int
	refusal error
}

func (r *recorder) Write(p []byte) (int, error) {
	s := r.call.conn.s
	r.size += len(p)
	if r.size > maxUnframed {
		return 0, errors.New("it does not end")
	}
	if r.refusal == nil && r.size > cap(r.message) {
		room := min(max(2*cap(r.message), r.size+256), s.maxRequest())
		if r.size > room {
			r.refusal = s.tooLarge(r.size)
		} else if r.refusal = r.call.reserve(room - cap(r.message)); r.refusal == nil {
			r.message = append(make([]byte, 0, room), r.message...)
		}
		if r.refusal != nil {
			r.message = nil
			r.call.release()
		}
	}
	if r.refusal == nil {
		r.message = append(r.message, p...)
	}
	return len(p), nil
}

// maxUnframed is where a scan gives up looking for the end of a message.
const maxUnframed = 1<<31 - 1<<20

// reserve accounts for n more bytes of this call's request.
func (k *call) reserve(n int) error {
	c := k.conn
	if c.allowed.Load()+int64(n) <= allowance {
		c.allowed.Add(int64(n))
		k.allowed += n
		return nil
	}
	c.reading.clear() // the wait is not the client's doing
	defer c.reading.set(c.s)
	if !c.s.requests.take(c.polls, n) {
		return fault.New(fault.ErrOverloaded, "node %d holds its limit of %d bytes of requests", c.s.cfg.NodeID, c.s.requests.size)
	}
	c.budgeted.Add(int64(n))
	k.budgeted += n
	return nil
}

// release gives back all that reserve took.
func (k *call) release() {
	c := k.conn
	c.allowed.Add(-int64(k.allowed))
	c.budgeted.Add(-int64(k.budgeted))
	c.s.requests.give(k.budgeted)
	k.allowed, k.budgeted = 0, 0
}

// skip passes over the rest of a refused frame.
func (c *conn) skip(n int) error {
	c.reading.set(c.s)
	defer c.reading.clear()
	_, err := c.in.Discard(n)
	return err
}

func (s *Server) tooLarge(size int) error {
	if _, err := s.cfg.Roles(); err != nil {
		return err // it does not know the limit yet
	}
	return fault.New(fault.ErrInvalid, "a request of %d bytes is too large: the limit on a message is %d bytes", size, s.cfg.cluster().Limits.Message)
}
