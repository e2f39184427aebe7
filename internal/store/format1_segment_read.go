package store

import (
	"errors"
	"io/fs"
	"sort"

	"github.com/mrpd/mrpd/internal/paxos"
)

func (s *segmentLog) view(fn func(view) error) error {
	for {
		st := s.state.Load()
		if st == nil {
			return ErrClosed
		}
		v := s.viewOf(st)
		err := fn(v)
		v.close()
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

func (s *segmentLog) viewOf(st *segmentState) *fileView {
	v := &fileView{base: st.base, last: st.last, path: s.path}
	v.locate = func(i paxos.Instance) (uint64, row, error) {
		if i >= st.first {
			return st.number, st.rows[i-st.first], nil
		}
		f := st.finished[st.finishedThrough(i)-1]
		r, err := v.row(f.number, f.index+rowSize*int64(i-f.first))
		return f.number, r, err
	}
	return v
}
