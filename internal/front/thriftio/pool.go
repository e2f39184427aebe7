package thriftio

import "sync"

// maxRecycled bounds the buffer that a Codec keeps. No budget counts it, and the next
// request may hold it for as long as it waits.
const maxRecycled = 2 << 10

// A Codec reads one request and writes its reply.
type Codec struct {
	In  *Decoder
	Out *Encoder
}

var codecs [Compact + 1]sync.Pool

// TakeCodec returns a Codec for the request msg, which has no frame header.
func TakeCodec(p Protocol, msg []byte) *Codec {
	c, ok := codecs[p].Get().(*Codec)
	if !ok {
		return &Codec{NewDecoder(p, msg), NewReplyEncoder(p)}
	}
	c.In.rest.b = msg
	return c
}

// Recycle lets another request use a Codec that has read and written whole messages. Its
// frame must not be used afterwards.
func (c *Codec) Recycle() {
	c.In.rest.b, c.In.depth, c.In.Follower = nil, 0, nil
	c.Out.depth, c.Out.Positioner = 0, nil
	out := &c.Out.out
	if cap(out.b) > maxRecycled {
		out.b = make([]byte, FrameHeader, 128)
	}
	out.b = out.b[:FrameHeader]
	codecs[c.In.protocol].Put(c)
}
