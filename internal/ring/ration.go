package ring

import "context"

// Readers share a ring's recent entries, but each gets its own copy of older ones, and one
// entry may be as large as the largest message. So where memory is short, only
// Config.OldReaders of the clients' readers may hold such copies at once.

// NewClientReader is NewReader for one of any number of short-lived readers. Every skip wakes
// it. Its Next may wait for a place among the old readers, which it then keeps until Rest or Close.
func (h *Host) NewClientReader(starts []Start, pageBytes int) (*Reader, error) {
	return h.newReader(starts, pageBytes, func(rd *Reader, r *Ring) *watchedSource {
		return &watchedSource{r, watchAll(rd.wake), rd.takePlace}
	})
}

// takePlace waits for a place among the old readers, unless the Reader has one.
func (rd *Reader) takePlace(ctx context.Context) error {
	if rd.placed || rd.host.cfg.OldReaders == 0 {
		return nil
	}
	select {
	case rd.host.oldReaders <- struct{}{}:
		rd.placed = true
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Rest gives up the Reader's place among the old readers, unless it holds a batch. Call it
// before waiting for Wake, once Next has reported false.
func (rd *Reader) Rest() {
	if rd.placed && !rd.Blocked() {
		rd.leavePlace()
	}
}

func (rd *Reader) leavePlace() {
	if rd.placed {
		rd.placed = false
		<-rd.host.oldReaders
	}
}
