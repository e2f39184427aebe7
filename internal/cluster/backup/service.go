package backup

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/internal/transport"
)

// maxStreams bounds the archives that a node makes at once, and its streams of any one part.
const maxStreams = 4

// Config sets up a Service.
type Config struct {
	Self      topology.NodeID
	ClusterID string
	Rings     *ring.Host
	Replicas  *replica.Host
	Transport *transport.Transport
	Level     func() topology.Level // the highest that the node has heard of
	Logger    *slog.Logger
	// Lease is how long a stream outlives the last call about it. Zero means a minute.
	Lease time.Duration
}

// A Service is a node's side of backups. It makes archives for clients, from parts that
// it and the other nodes serve. Each stream has a goroutine, which Close stops.
type Service struct {
	cfg  Config
	ctx  context.Context
	stop context.CancelFunc
	wg   sync.WaitGroup

	mu      sync.Mutex
	streams map[string]*stream
}

// NewService starts serving the other nodes' calls.
func NewService(cfg Config) *Service {
	cfg.Lease = cmp.Or(cfg.Lease, time.Minute)
	s := &Service{cfg: cfg, streams: map[string]*stream{}}
	s.ctx, s.stop = context.WithCancel(context.Background())
	cfg.Transport.HandleCall(channel, s.serve)
	return s
}

// Close ends every stream. Close the replicas and the rings after it.
func (s *Service) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.wg.Wait()
}

// Start begins a backup and returns its id, which is good on any node. The cut is chosen
// at the first Read.
func (s *Service) Start() (id []byte, _ error) {
	key, err := s.add("an archive", nil, func(ctx context.Context, w io.Writer) error {
		err := s.archive(ctx, w)
		if err != nil {
			s.cfg.Logger.Warn("a backup has not been completed", "err", err)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return wire.AppendBytes(wire.AppendUint(nil, s.cfg.Self), key), nil
}

// Read returns a backup's bytes from offset, which is that of the last Read or just after
// what it returned. It waits half a second at most for them.
func (s *Service) Read(ctx context.Context, id []byte, offset uint64) (Chunk, error) {
	h, err := s.parseID(id)
	if err != nil {
		return Chunk{}, err
	}
	return h.read(ctx, offset)
}

// End releases what a backup holds, whether or not it has been read to its end.
func (s *Service) End(ctx context.Context, id []byte) error {
	h, err := s.parseID(id)
	if err == nil {
		_, err = h.call(ctx, opEnd, 0)
	}
	return err
}

func (s *Service) parseID(id []byte) (handle, error) {
	r := wire.NewReader(id)
	if h := (handle{s, topology.NodeID(r.Uint32()), string(r.Bytes())}); r.Close() == nil && len(id) < 64 {
		return h, nil
	}
	return handle{}, fault.New(fault.ErrInvalid, "that is not the id of a backup")
}

// add makes a stream, and returns its key. The stream closes src, which may be nil.
func (s *Service) add(subject string, src *source, produce func(context.Context, io.Writer) error) (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	same := 0
	for _, other := range s.streams {
		if other.subject == subject {
			same++
		}
	}
	if s.ctx.Err() != nil {
		return "", fault.New(fault.ErrUnavailable, "node %d is stopping", s.cfg.Self)
	} else if same >= maxStreams {
		return "", fault.New(fault.ErrOverloaded, "node %d is serving %d backups already; one whose client has gone ends after %v", s.cfg.Self, same, s.cfg.Lease)
	}
	ctx, end := context.WithCancel(s.ctx)
	key, started := rand.Text(), make(chan struct{})
	st := &stream{
		subject: subject, source: src, end: end, lease: time.AfterFunc(s.cfg.Lease, end),
		start: sync.OnceFunc(func() { close(started) }), chunks: make(chan []byte, 1),
	}
	s.streams[key] = st
	s.wg.Go(func() {
		if st.run(ctx, started, produce); src != nil {
			src.close()
		}
		<-ctx.Done()
		st.lease.Stop()
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.streams, key)
	})
	return key, nil
}

// serve answers a call, from another node or from this one.
func (s *Service) serve(ctx context.Context, _ topology.NodeID, request []byte) ([]byte, error) {
	c, err := decodeCall(request)
	if err != nil {
		return nil, fault.New(fault.ErrInvalid, "node %d cannot read a backup's call: %v", s.cfg.Self, err)
	}
	switch c.op {
	case opOpen:
		return s.open(ctx, c.part)
	case opPause:
		s.cfg.Rings.Pause(c.number, maxPause)
		return nil, nil
	case opResume:
		s.cfg.Rings.Resume(c.number)
		return nil, nil
	}
	s.mu.Lock()
	st := s.streams[c.key]
	s.mu.Unlock()
	if st != nil {
		st.lease.Reset(s.cfg.Lease)
	}
	gone := fmt.Sprintf("node %d no longer has this backup: it has restarted, or the backup was not read for %v", s.cfg.Self, s.cfg.Lease)
	switch {
	case st == nil && c.op == opEnd:
		return nil, nil
	case st == nil && c.op == opRead:
		return Chunk{Failure: gone}.encode(), nil
	case st == nil || st.source == nil && slices.Contains([]op{opClock, opCut, opReach, opQuiet}, c.op):
		return nil, fault.New(fault.ErrUnavailable, "%s", gone)
	case c.op == opClock:
		slot, err := st.source.clock(ctx)
		return wire.AppendUint(nil, slot), err
	case c.op == opCut:
		err := st.source.cutAt(ctx, merge.Slot(c.number))
		if errors.Is(err, replica.ErrPassed) {
			return wire.AppendBool(nil, false), nil
		}
		return wire.AppendBool(nil, true), err
	case c.op == opReach:
		return nil, st.source.reach(ctx)
	case c.op == opQuiet:
		quiet, err := st.source.quiet(ctx)
		return wire.AppendBool(nil, quiet), err
	case c.op == opRead:
		chunk, err := st.read(ctx, c.number)
		return chunk.encode(), err
	case c.op == opEnd:
		st.end()
	}
	return nil, nil
}

func (s *Service) open(ctx context.Context, p part) ([]byte, error) {
	src, err := openSource(ctx, &s.cfg, p)
	if err != nil {
		return nil, err
	}
	key, err := s.add(p.String(), src, src.write)
	if err != nil {
		src.close()
	}
	return []byte(key), err
}
