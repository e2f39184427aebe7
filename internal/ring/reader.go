package ring

// A Reader is a Merge of some of this node's rings, which tell it when they move on.
type Reader struct {
	*Merge
	host   *Host
	rings  []*Ring
	wake   chan struct{}
	placed bool // among the Host's old readers
}

// NewReader returns a Reader, which the caller must close.
func (h *Host) NewReader(starts []Start, pageBytes int) (*Reader, error) {
	return h.newReader(starts, pageBytes, func(_ *Reader, r *Ring) Source { return r })
}

func (h *Host) newReader(starts []Start, pageBytes int, source func(*Reader, *Ring) Source) (*Reader, error) {
	var sources []Source
	rd := &Reader{host: h, wake: make(chan struct{}, 1)}
	for _, s := range starts {
		r, err := h.Ring(s.Ring)
		if err != nil {
			return nil, err
		}
		rd.rings, sources = append(rd.rings, r), append(sources, source(rd, r))
	}
	rd.Merge = NewMerge(h.Order(), sources, starts, pageBytes)
	for _, r := range rd.rings {
		r.watch(rd.wake)
	}
	rd.pair(1)
	h.readers.Store(rd, nil)
	return rd, nil
}

// Close releases the Reader. It is called once.
func (rd *Reader) Close() {
	rd.leavePlace()
	rd.host.readers.Delete(rd)
	rd.pair(-1)
	for _, s := range rd.rings {
		s.unwatch(rd.wake)
	}
}

func (rd *Reader) pair(change int) {
	for _, a := range rd.rings {
		for _, b := range rd.rings {
			if a != b {
				a.pair(b, change)
			}
		}
	}
}

// Wake is signalled when Next may have more.
func (rd *Reader) Wake() <-chan struct{} { return rd.wake }

// Watch has a ring that the Reader may not be reading signal Wake too, and skip for
// the Reader's batches, until stop is called. Call that only when done with the Reader.
func (rd *Reader) Watch(r *Ring) (stop func()) {
	pair := func(change int) {
		for _, s := range rd.rings {
			if s != r {
				s.pair(r, change)
			}
		}
	}
	r.watch(rd.wake)
	pair(1)
	return func() {
		pair(-1)
		r.unwatch(rd.wake)
	}
}
