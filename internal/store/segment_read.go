package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sort"

	"github.com/mrpd/mrpd/internal/base/segment"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A segmentView reads one state of a segmentShelf. It keeps the last file open.
type segmentView struct {
	*segmentState
	shelf *segmentShelf
	file  *os.File
	open  uint64 // the number of file
}

func (s *segmentShelf) view(fn func(view) error) error {
	for {
		v := &segmentView{segmentState: s.state.Load(), shelf: s}
		if v.segmentState == nil {
			return ErrClosed
		}
		err := fn(v)
		_ = v.file.Close() // only read, if open at all
		now := s.state.Load()
		if now == nil && err != nil {
			return ErrClosed
		}
		deleted := errors.Is(err, fs.ErrNotExist) && v.open < now.oldestFile()
		maybeErased := errors.Is(err, ErrDamaged) && v.base != now.base
		if !deleted && !maybeErased {
			return err
		}
	}
}

// finishedThrough counts the finished files that begin at or before i.
func (st *segmentState) finishedThrough(i paxos.Instance) int {
	return sort.Search(len(st.finished), func(n int) bool { return st.finished[n].first > i })
}

func (v *segmentView) bounds() (paxos.Header, paxos.Instance) { return v.base, v.last }

// read returns bytes of a file. Its errors are damage, unless the machine is at fault.
func (v *segmentView) read(number uint64, offset int64, size uint32) (b []byte, err error) {
	if v.file == nil || v.open != number {
		_ = v.file.Close()
		v.open = number
		v.file, err = os.Open(v.shelf.path(number))
	}
	if err == nil {
		b = make([]byte, size)
		_, err = v.file.ReadAt(b, offset)
	}
	return b, v.fault(err)
}

func (v *segmentView) fault(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", v.shelf.path(v.open), blame(err))
}

func (v *segmentView) locate(i paxos.Instance) (number uint64, r row, err error) {
	if i >= v.first {
		return v.number, v.rows[i-v.first], nil
	}
	f := v.finished[v.finishedThrough(i)-1]
	b, err := v.read(f.number, f.index+rowSize*int64(i-f.first), rowSize)
	if err != nil {
		return 0, row{}, err
	}
	if r = decodeRow(b); int64(r.offset)+int64(r.size) > f.index {
		return 0, row{}, v.fault(fmt.Errorf("the row of instance %d points past the records", i))
	}
	return f.number, r, nil
}

// record reads the record at r, or if it is longer than limit its unverified start.
func (v *segmentView) record(number uint64, r row, limit uint32) (*wire.Reader, error) {
	b, err := v.read(number, int64(r.offset), min(r.size, limit))
	if err != nil {
		return nil, err
	}
	if r.size <= limit {
		err = segment.Verify(b)
	}
	if err == nil && segment.Sum(b) != r.sum {
		err = errors.New("a record is not the one that the index names")
	}
	_, in := openRecord(b)
	return in, v.fault(err)
}

func (v *segmentView) object(number uint64, r row) (paxos.Entry, error) {
	in, err := v.record(number, r, r.size)
	if err != nil {
		return paxos.Entry{}, err
	}
	e := readSegmentObject(in)
	return e, v.fault(in.Close())
}

func (v *segmentView) header(i paxos.Instance) (paxos.Header, error) {
	number, r, err := v.locate(i)
	if err != nil {
		return paxos.Header{}, err
	}
	in, err := v.record(number, r, maxObjectStart)
	if err != nil {
		return paxos.Header{}, err
	}
	h := readSealedHeader(in)
	return h, v.check(i, h, in.Err())
}

func (v *segmentView) entry(i paxos.Instance, limit int) (paxos.Entry, error) {
	number, r, err := v.locate(i)
	if err != nil {
		return paxos.Entry{}, err
	} else if int(r.size) > limit { // an entry counts for more than its record takes
		return paxos.Entry{}, errTooLarge
	}
	e, err := v.object(number, r)
	if err != nil {
		return paxos.Entry{}, err
	} else if e.Size() > limit {
		return paxos.Entry{}, errTooLarge
	}
	return e, v.check(i, e.Header, nil)
}

func (v *segmentView) check(i paxos.Instance, h paxos.Header, err error) error {
	if err == nil && h.Instance != i {
		err = fmt.Errorf("instance %d lies where %d should", h.Instance, i)
	}
	return v.fault(err)
}
