package backup

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
)

const (
	chunkBytes = 1 << 20
	pollTime   = 500 * time.Millisecond // for which a read waits for a chunk
)

// A Chunk is the next bytes of an archive or of one part. It is empty if none are ready yet.
type Chunk struct {
	Data []byte
	Done bool // there are no more
	// Failure, if set, says why the backup cannot go on. Another may succeed.
	Failure string
}

// A stream is bytes that are made as they are asked for. Its goroutine waits for the first
// read, and ends with the stream's context, which its lease cancels.
type stream struct {
	subject string
	source  *source // nil for an archive
	end     context.CancelFunc
	lease   *time.Timer
	start   func()
	chunks  chan []byte
	err     error // set before chunks is closed

	mu     sync.Mutex
	offset uint64 // of last
	last   []byte // kept for a reader whose reply was lost
}

func (s *stream) run(ctx context.Context, started <-chan struct{}, produce func(context.Context, io.Writer) error) {
	defer close(s.chunks)
	select {
	case <-ctx.Done():
		s.err = errAbandoned
		return
	case <-started:
	}
	w := bufio.NewWriterSize(chunkWriter{ctx, s.chunks}, chunkBytes)
	if s.err = produce(ctx, w); s.err == nil {
		s.err = w.Flush()
	}
	if s.err != nil && ctx.Err() != nil {
		s.err = errAbandoned
	}
}

var errAbandoned = fault.New(fault.ErrUnavailable, "the node is stopping, or the backup was not read for too long")

type chunkWriter struct {
	ctx    context.Context
	chunks chan<- []byte
}

func (w chunkWriter) Write(p []byte) (n int, _ error) {
	for n < len(p) {
		chunk := bytes.Clone(p[n:min(n+chunkBytes, len(p))])
		select {
		case w.chunks <- chunk:
			n += len(chunk)
		case <-w.ctx.Done():
			return n, w.ctx.Err()
		}
	}
	return n, nil
}

// read returns the chunk at offset, which is that of the last one or the next.
func (s *stream) read(ctx context.Context, offset uint64) (Chunk, error) {
	s.start()
	s.mu.Lock()
	defer s.mu.Unlock()
	switch next := s.offset + uint64(len(s.last)); offset {
	case next:
		s.offset, s.last = next, nil
	case s.offset:
		return Chunk{Data: s.last}, nil
	default:
		return Chunk{}, fault.New(fault.ErrInvalid, "a backup is read in order: the next offset is %d, not %d", next, offset)
	}
	select {
	case s.last = <-s.chunks:
		if s.last == nil && s.err != nil {
			return Chunk{Failure: s.err.Error()}, nil
		}
		return Chunk{Data: s.last, Done: s.last == nil}, nil
	case <-time.After(pollTime):
		return Chunk{}, nil
	case <-ctx.Done():
		return Chunk{}, ctx.Err()
	}
}
