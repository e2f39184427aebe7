package backup

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/services"
)

// A source is one part of a backup, on a node that holds it. It is asked for its clock and
// given a cut, perhaps several times, and then written once.
type source struct {
	cfg   *Config
	part  part
	rings []*ring.Ring

	mu     sync.Mutex
	closed bool
	cut    merge.Slot

	capture *replica.Capture // a partition's

	hold    *ring.Hold // a group's
	base    paxos.Header
	history paxos.Ballot
	names   paxos.Names
}

var (
	errClosed = fault.New(fault.ErrUnavailable, "the backup has ended")
	// errRepartitioned guards against an archive that lacks a partition to which keys have moved.
	errRepartitioned = fault.New(fault.ErrUnavailable, "the list of partitions changed as the backup began; take it again")
)

// openSource fails unless this node holds the part and is in touch with its rings.
func openSource(ctx context.Context, cfg *Config, p part) (*source, error) {
	s := &source{cfg: cfg, part: p}
	cluster := cfg.Rings.Cluster()
	nodes, rings := p.layout(cluster)
	if !slices.Contains(nodes, cfg.Self) {
		return nil, fault.New(fault.ErrWrongNode, "node %d does not hold it", cfg.Self)
	}
	if p.group == 0 && cluster.Service(p.service).Generation != p.generation {
		return nil, errRepartitioned
	}
	for _, id := range rings {
		r, err := cfg.Rings.Ring(id)
		if err == nil {
			_, err = r.Sync(ctx)
		}
		if err != nil {
			return nil, err
		}
		s.rings = append(s.rings, r)
	}
	if p.group == 0 {
		return s, cfg.Replicas.Serves(p.service, p.partition)
	}
	s.history = s.rings[0].Progress().Fork.History
	s.hold, s.base = s.rings[0].Hold()
	return s, nil
}

func (s *source) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed = true; s.hold != nil {
		s.hold.Release()
	}
	s.dropCapture()
}

func (s *source) dropCapture() {
	if s.capture != nil {
		s.capture.Close()
	}
	s.capture, s.cut = nil, 0
}

// clock returns a slot at or above every batch decided before the call. A group notes its
// subscribers here, so that none has acknowledged anything after the cut.
func (s *source) clock(ctx context.Context) (slot merge.Slot, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range s.rings {
		// An idle ring is as far behind its clock as it has been idle, until it is asked.
		if err := r.Reach(ctx, merge.Wait{Ring: r.ID(), Slot: r.Progress().Frontier + 1}); err != nil {
			return 0, err
		}
		if _, err := r.Sync(ctx); err != nil {
			return 0, err
		}
		if s.part.group != 0 {
			s.names = r.Names()
		}
		slot = max(slot, r.Progress().Frontier)
	}
	return slot, nil
}

// cutAt replaces any earlier cut. It fails with replica.ErrPassed if it comes too late.
func (s *source) cutAt(ctx context.Context, cut merge.Slot) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.dropCapture(); s.closed {
		return errClosed
	}
	if s.part.group == 0 {
		s.capture, err = s.cfg.Replicas.Capture(ctx, s.part.service, s.part.partition, cut)
	}
	if err == nil {
		s.cut = cut
	}
	return err
}

// write writes the part's records.
func (s *source) write(ctx context.Context, w io.Writer) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cut == 0 {
		return errors.New("it has been given no cut")
	}
	if err := s.reachCut(ctx); err != nil {
		return err
	}
	if s.part.group != 0 {
		return s.writeGroup(ctx, w)
	}
	return s.writePartition(ctx, w)
}

func (s *source) writeGroup(ctx context.Context, w io.Writer) error {
	id := s.part.group
	reader, err := s.cfg.Rings.NewReader([]ring.Start{{Ring: id, After: s.base.DataSlot, History: s.history}}, chunkBytes)
	if err != nil {
		return err
	}
	defer reader.Close()
	if err := writeRecord(w, kindGroup, wire.AppendUint(wire.AppendUint(wire.AppendUint(nil, id), s.base.Seq), s.base.DataSlot)); err != nil {
		return err
	}
	if err := writeNames(w, s.names); err != nil {
		return err
	}
	var body []byte
	for seq := s.base.Seq; !reader.Passed(merge.Position{Slot: s.cut, Ring: id}); {
		at, e, ok, err := reader.Next(ctx)
		switch gap, _ := errors.AsType[*ring.GapError](err); {
		case gap != nil && gap.Trimmed != 0:
			return errors.New("its oldest messages were trimmed before the backup had read them")
		case err != nil:
		case !ok: // the disk has yet to store what is decided
			err = cmp.Or(reader.Reachable(), base.Sleep(ctx, time.Millisecond))
		case at.Slot <= s.cut:
			body, seq = appendBatch(body[:0], &e, seq), e.Seq
			err = writeRecord(w, kindBatch, body)
			s.hold.Advance(at.Slot)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func writeNames(w io.Writer, names paxos.Names) (err error) {
	start := func(name string, through merge.Slot, cursor []byte) []byte {
		return wire.AppendBytes(wire.AppendUint(wire.AppendBytes(nil, name), through), cursor)
	}
	for _, name := range slices.Sorted(maps.Keys(names.Subscribers)) {
		s := names.Subscribers[name]
		err = cmp.Or(err, writeRecord(w, kindSubscriber, wire.AppendUint(start(name, s.Through, s.Cursor), s.Held)))
	}
	for _, name := range slices.Sorted(maps.Keys(names.Subscriptions)) {
		s := names.Subscriptions[name]
		err = cmp.Or(err, writeRecord(w, kindSubscription, wire.AppendBytes(wire.AppendUint(start(name, s.Through, s.Cursor), s.Version), s.Plan)))
	}
	return err
}

// appendBatch encodes the messages of e, which follow message seq.
func appendBatch(b []byte, e *paxos.Entry, seq uint64) []byte {
	b = wire.AppendUint(wire.AppendUint(wire.AppendUint(wire.AppendUint(b, e.Slot), e.Time), seq+1), e.Seq-seq)
	for _, message := range e.Messages() {
		b = wire.AppendBytes(b, message)
	}
	return b
}

func (s *source) writePartition(ctx context.Context, w io.Writer) error {
	if err := writeRecord(w, kindPartition, wire.AppendUint(wire.AppendBytes(nil, s.part.service), s.part.partition)); err != nil {
		return err
	}
	state := bufio.NewWriterSize(dataWriter{w}, dataBytes)
	files, err := s.capture.Save(ctx, state)
	if err = cmp.Or(err, state.Flush()); err != nil {
		return err
	}
	if s.capture.Generation() > s.part.generation {
		return errRepartitioned
	}
	for _, f := range files {
		if err := s.writeFile(w, f); err != nil {
			return fmt.Errorf("file %q: %w", f.Name, err)
		}
	}
	return nil
}

func (s *source) writeFile(w io.Writer, f services.File) error {
	file, err := s.capture.Open(f)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := writeRecord(w, kindFile, appendFile(nil, f)); err != nil {
		return err
	}
	sum := crc32.New(castagnoli)
	n, err := io.CopyBuffer(io.MultiWriter(dataWriter{w}, sum), io.LimitReader(file, f.Size), make([]byte, dataBytes))
	if err == nil && (n != f.Size || sum.Sum32() != f.Checksum) {
		err = errors.New("it is damaged on this node; name another replica first in --addr")
	}
	return err
}

func appendFile(b []byte, f services.File) []byte {
	return wire.AppendUint(wire.AppendUint(wire.AppendBytes(b, f.Name), uint64(f.Size)), f.Checksum)
}
