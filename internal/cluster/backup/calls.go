package backup

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/transport"
)

const (
	channel     transport.Channel = 12
	callFormat                    = 1
	callTimeout                   = 10 * time.Second
)

// A call from one node to another is
//
//	format (1) | opOpen | group | service | partition | [generation]     the reply is a stream's key
//	format (1) | op | key | number
type op uint8

const (
	opOpen  op = iota
	opClock    // returns a slot at or above all that the part's rings have decided
	opCut      // number is the cut; returns false if the part has passed it
	opRead     // number is an offset; returns done | failure | bytes
	opRenew    // as every call does, extends the stream's lease
	opEnd

	// From feature level 2; see seal. The first two are for a node, and have no key.
	opPause  // number is the cut
	opResume // the same
	opReach
	opQuiet // returns false if the part has a batch above the cut
	ops
)

type call struct {
	op     op
	part   part
	key    string
	number uint64
}

func (c call) encode() []byte {
	b := []byte{callFormat, byte(c.op)}
	if c.op == opOpen {
		b = wire.AppendUint(wire.AppendBytes(wire.AppendUint(b, c.part.group), c.part.service), c.part.partition)
		if c.part.generation > 0 { // so never below feature level 2
			b = wire.AppendUint(b, c.part.generation)
		}
		return b
	}
	return wire.AppendUint(wire.AppendBytes(b, c.key), c.number)
}

func decodeCall(b []byte) (c call, _ error) {
	r := wire.NewReader(b)
	if got := r.Uint8(); got != callFormat {
		r.Fail("it has format %d, and this mrpd reads format %d", got, callFormat)
	}
	switch c.op = op(r.Uint8()); {
	case c.op == opOpen:
		c.part = part{group: topology.RingID(r.Uint32()), service: string(r.Bytes()), partition: int(r.Uint32())}
		if r.Len() > 0 {
			c.part.generation = r.Uint()
		}
	case c.op < ops:
		c.key, c.number = string(r.Bytes()), r.Uint()
	default:
		r.Fail("a call of kind %d", c.op)
	}
	return c, r.Close()
}

func (c Chunk) encode() []byte {
	return append(wire.AppendBytes(wire.AppendBool(nil, c.Done), c.Failure), c.Data...)
}

func decodeChunk(b []byte) (Chunk, error) {
	r := wire.NewReader(b)
	return Chunk{Done: r.Bool(), Failure: string(r.Bytes()), Data: r.Rest()}, r.Err()
}

func (s *Service) call(ctx context.Context, to topology.NodeID, c call) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var reply []byte
	var err error
	if to == s.cfg.Self {
		reply, err = s.serve(ctx, to, c.encode())
	} else {
		reply, err = s.cfg.Transport.Call(ctx, to, channel, c.encode())
	}
	if errors.Is(err, fault.ErrOutcomeUnknown) || errors.Is(err, context.DeadlineExceeded) { // no call here changes the cluster
		err = fault.New(fault.ErrUnavailable, "no answer from node %d: %v", to, err)
	}
	return reply, err
}

// A handle names a stream on some node.
type handle struct {
	via  *Service
	node topology.NodeID
	key  string
}

func (h handle) call(ctx context.Context, op op, number uint64) ([]byte, error) {
	return h.via.call(ctx, h.node, call{op: op, key: h.key, number: number})
}

func (h handle) read(ctx context.Context, offset uint64) (Chunk, error) {
	reply, err := h.call(ctx, opRead, offset)
	if err != nil {
		return Chunk{}, err
	}
	return decodeChunk(reply)
}

// copyTo reads the stream to its end. It rides out a connection that breaks and comes back.
func (h handle) copyTo(ctx context.Context, w io.Writer) error {
	const patience, pause = 2 * time.Second, 100 * time.Millisecond
	for offset, heard := uint64(0), time.Now(); ; {
		chunk, err := h.read(ctx, offset)
		switch {
		case errors.Is(err, fault.ErrUnavailable) && time.Since(heard) < patience && base.Sleep(ctx, pause) == nil:
			continue
		case err != nil || chunk.Done:
			return err
		case chunk.Failure != "":
			return errors.New(chunk.Failure)
		}
		if _, err := w.Write(chunk.Data); err != nil {
			return err
		}
		offset, heard = offset+uint64(len(chunk.Data)), time.Now()
	}
}
