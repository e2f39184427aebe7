package dlog

import (
	"errors"
	"os"
	"sort"
)

// maxReaders bounds the files that a storage keeps open for reading.
const maxReaders = 32

// A storage is a partition's segments. Only the machine's own calls use it.
type storage struct {
	sizes    sizes
	segments []*segment // by rising number
	next     uint64     // the number of the next new segment
	active   *writer    // of the last segment; nil if that is sealed

	dir     *folder
	cache   cache
	indexes indexReader
	readers map[*segment]*os.File
	touched map[*segment]bool // written since the last flush
}

func newStorage(dir string, sz sizes, cacheBytes int64) *storage {
	return &storage{
		sizes:   sz,
		dir:     &folder{path: dir},
		cache:   cache{limit: cacheBytes},
		readers: map[*segment]*os.File{},
		touched: map[*segment]bool{},
	}
}

// append adds an entry to l, and reports whether that filled a segment.
func (s *storage) append(l *log, value []byte) (sealed bool, err error) {
	if s.active == nil {
		w, err := createSegment(s.dir, s.next, 0)
		if err != nil {
			return false, err
		}
		s.segments = append(s.segments, w.seg)
		s.next++
		s.activate(w)
	}
	w := s.active
	var links []link
	if l.runs == 0 || l.trail[0].segment != w.seg.number {
		links = l.startRun(w.seg.number)
	}
	e := entry{l.id, l.end}
	record, err := w.add(e, appendRecord(w.buf, e, links, value))
	if err != nil {
		return false, err
	}
	s.cache.add(record)
	l.end++
	l.weight += uint64(len(record) + rowSize)
	if w.seg.weight() < s.sizes.segment {
		return false, nil
	}
	return true, s.seal()
}

func (s *storage) activate(w *writer) {
	s.active = w
	w.seg.cached, w.seg.cacheAt = true, s.cache.end-w.seg.size
}

func (s *storage) seal() error {
	w := s.active
	s.active, s.touched[w.seg] = nil, true
	return w.seal()
}

// write hands buffered bytes to the operating system, and returns any error
// that a snapshot's use of the files has met.
func (s *storage) write() error {
	if s.active != nil {
		if err := s.active.flush(); err != nil {
			return err
		}
	}
	return s.dir.failure()
}

func (s *storage) flush(sync bool) error {
	defer clear(s.touched)
	if err := s.write(); err != nil || !sync {
		return err
	}
	var segments []segment
	for seg := range s.touched {
		segments = append(segments, *seg)
	}
	if s.active != nil {
		segments = append(segments, *s.active.seg)
	}
	return s.dir.sync(segments)
}

func (s *storage) close() error {
	s.dir.close()
	var err error
	if s.active != nil {
		err = s.active.f.Close() // no snapshot holds what is still buffered
		s.active = nil
	}
	for seg := range s.readers {
		err = errors.Join(err, s.closeReader(seg))
	}
	return err
}

// find returns the segment that now holds what was appended to the one numbered.
func (s *storage) find(number uint64) (*segment, error) {
	i := sort.Search(len(s.segments), func(i int) bool { return s.segments[i].number >= number })
	if i == len(s.segments) {
		return nil, malformed("a link names segment %d, which is gone", number)
	}
	return s.segments[i], nil
}

// spans locates e in seg, and perhaps entries that follow it and are below end.
func (s *storage) spans(seg *segment, e entry, end uint64) ([]span, error) {
	var spans []span
	if seg.sealed() {
		f, err := s.reader(seg)
		if err != nil {
			return nil, err
		}
		if spans, err = s.indexes.search(f, seg.recordsEnd, seg.rows, e, end); err != nil {
			return nil, seg.fault(err)
		}
	} else if st := s.active.logs[e.log]; st != nil {
		n := uint64(len(st.spans))
		spans = st.spans[min(e.position-st.first, n):]
		spans = spans[:min(end-e.position, uint64(len(spans)))]
	}
	if len(spans) == 0 {
		return nil, seg.fault(malformed("position %d of log number %d is missing", e.position, e.log))
	}
	return spans, nil
}

// value reads and verifies the entry at sp.
func (s *storage) value(seg *segment, e entry, sp span) ([]byte, error) {
	return readRecord(s, seg, e, sp, parseRecord)
}

// links reads and verifies the links of a log's run.
func (s *storage) links(id uint32, run link) ([]link, error) {
	seg, err := s.find(run.segment)
	if err != nil {
		return nil, err
	}
	e := entry{id, run.first}
	spans, err := s.spans(seg, e, e.position+1)
	if err != nil {
		return nil, err
	}
	return readRecord(s, seg, e, span{spans[0].offset, min(spans[0].size, maxHeadSize)}, parseLinks)
}

// readRecord parses the bytes at sp, which must start the record of want.
func readRecord[T any](s *storage, seg *segment, want entry, sp span, parse func([]byte) (entry, T, error)) (T, error) {
	var none T
	b, err := s.read(seg, sp)
	if err != nil {
		return none, seg.fault(err)
	}
	e, parsed, err := parse(b)
	if err == nil && e != want {
		err = malformed("offset %d holds the wrong record", sp.offset)
	}
	if err != nil {
		return none, seg.fault(err)
	}
	return parsed, nil
}

// read returns bytes of one record from the write buffer, the cache or the file.
func (s *storage) read(seg *segment, sp span) ([]byte, error) {
	offset := int64(sp.offset)
	if offset+int64(sp.size) > seg.recordsEnd {
		return nil, malformed("the index points past the records")
	}
	b := make([]byte, sp.size)
	if !seg.sealed() {
		if written := seg.size - int64(len(s.active.buf)); offset >= written {
			copy(b, s.active.buf[offset-written:])
			return b, nil
		}
	}
	if seg.cached && s.cache.read(b, seg.cacheAt+offset) {
		return b, nil
	}
	f, err := s.reader(seg)
	if err != nil {
		return nil, err
	}
	_, err = f.ReadAt(b, offset)
	return b, err
}

// reader returns seg's file, which stays open until the next call at least.
func (s *storage) reader(seg *segment) (*os.File, error) {
	if f := s.readers[seg]; f != nil {
		return f, nil
	}
	for other := range s.readers { // map order makes this a random eviction
		if len(s.readers) < maxReaders {
			break
		}
		if err := s.closeReader(other); err != nil {
			return nil, err
		}
	}
	f, err := os.Open(seg.file.path)
	if err == nil {
		s.readers[seg] = f
	}
	return f, err
}

func (s *storage) closeReader(seg *segment) error {
	f := s.readers[seg]
	if f == nil {
		return nil
	}
	delete(s.readers, seg)
	return f.Close()
}
