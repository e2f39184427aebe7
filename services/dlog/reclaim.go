package dlog

import (
	"errors"
	"fmt"
	"slices"
)

// reclaim frees the disk that trimmed entries take. It deletes segments that
// hold nothing else, and rewrites wasteful ones until its work for one command
// is spent; more says that it stopped for that reason.
//
// Every choice here shows in the files, which replicas compare. So it may
// depend on the replicated state alone, and is part of the format.
func (s *storage) reclaim(kept func(entry) bool) (more bool, err error) {
	for work := s.sizes.work; ; {
		if err := s.drop(func(seg *segment) bool { return seg.sealed() && seg.live == 0 }); err != nil {
			return false, err
		}
		i := s.mostWasteful()
		switch {
		case i < 0 || work <= 0:
			return i >= 0, nil
		case !s.segments[i].sealed():
			err = s.seal()
		default:
			group := s.withNeighbours(i)
			for _, seg := range group {
				work -= seg.weight()
			}
			err = s.rewrite(group, kept)
		}
		if err != nil {
			return false, err
		}
	}
}

// mostWasteful returns the index of the segment to rewrite next, or -1.
//
// A segment that is three quarters dead is cheap to rewrite. Any other waits
// until the whole storage is a fifth dead, so that a long log trimmed a little at
// a time is not copied over and over.
func (s *storage) mostWasteful() int {
	var live, dead int64
	for _, seg := range s.segments {
		live, dead = live+seg.live, dead+seg.dead()
	}
	bloated := dead > live/4+s.sizes.slack
	worst := -1
	for i, seg := range s.segments {
		worthwhile := bloated && seg.sealed() && seg.dead() > 0
		if seg.dead() >= s.sizes.slack {
			worthwhile = bloated || seg.dead() >= 3*seg.live
		}
		if worthwhile && (worst < 0 || seg.dead()*s.segments[worst].live > s.segments[worst].dead()*seg.live) {
			worst = i
		}
	}
	return worst
}

// withNeighbours returns segment i with the adjacent ones that are cheap to
// merge into it, so that rewrites do not leave ever more tiny files.
func (s *storage) withNeighbours(i int) []*segment {
	live, weight := s.segments[i].live, s.segments[i].weight()
	take := func(seg *segment) bool {
		if !seg.sealed() || seg.live > max(2*live, s.sizes.slack) ||
			live+seg.live > s.sizes.segment || weight+seg.weight() > s.sizes.work {
			return false
		}
		live, weight = live+seg.live, weight+seg.weight()
		return true
	}
	lo, hi := i, i+1
	for lo > 0 && take(s.segments[lo-1]) {
		lo--
	}
	for hi < len(s.segments) && take(s.segments[hi]) {
		hi++
	}
	return slices.Clone(s.segments[lo:hi])
}

// rewrite replaces adjacent sealed segments with one that holds their untrimmed
// records. It takes the last one's number, so that find leads every link to it.
func (s *storage) rewrite(group []*segment, kept func(entry) bool) error {
	last := group[len(group)-1]
	w, err := createSegment(s.dir, last.number, last.generation+1)
	if err != nil {
		return err
	}
	for _, seg := range group {
		if err := s.copyKept(w, seg, kept); err != nil {
			return errors.Join(err, w.f.Close())
		}
	}
	if err := w.seal(); err != nil {
		return err
	}
	s.touched[w.seg] = true
	s.segments = slices.Insert(s.segments, slices.Index(s.segments, last), w.seg)
	return s.drop(func(seg *segment) bool { return slices.Contains(group, seg) })
}

func (s *storage) copyKept(w *writer, seg *segment, kept func(entry) bool) error {
	f, err := s.reader(seg)
	if err != nil {
		return err
	}
	before := w.seg.live
	err = scanRecords(f, seg.recordsEnd, func(e entry, record []byte) (err error) {
		if kept(e) {
			_, err = w.add(e, append(w.buf, record...))
		}
		return err
	})
	if copied := w.seg.live - before; err == nil && copied != seg.live {
		err = fmt.Errorf("it holds %d untrimmed bytes, not %d", copied, seg.live)
	}
	if err != nil {
		return seg.fault(err)
	}
	return nil
}

// drop takes segments out of the storage. Their files go once no snapshot names them.
func (s *storage) drop(obsolete func(*segment) bool) error {
	var err error
	s.segments = slices.DeleteFunc(s.segments, func(seg *segment) bool {
		if !obsolete(seg) {
			return false
		}
		err = errors.Join(err, s.closeReader(seg))
		delete(s.touched, seg)
		s.dir.release(seg.file)
		return true
	})
	return err
}
