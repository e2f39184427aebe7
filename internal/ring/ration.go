package ring

import (
	"context"

	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// Readers share a ring's recent entries, but each gets its own copy of older ones, and one
// entry may be as large as the largest message. So where memory is short, only
// Config.OldReaders of the clients' readers may hold such copies at once.

// NewClientReader is NewReader for one of any number of short-lived readers. Its Next may
// wait for a place among the old readers, which it then keeps until Rest or Close.
func (h *Host) NewClientReader(starts []Start, pageBytes int) (*Reader, error) {
	return h.newReader(starts, pageBytes, func(rd *Reader, r *Ring) Source {
		if h.cfg.OldReaders == 0 {
			return r
		}
		return rationedSource{r, rd}
	})
}

type rationedSource struct {
	*Ring
	reader *Reader
}

func (s rationedSource) Read(ctx context.Context, after merge.Slot, maxBytes int) (Page, error) {
	if !s.reader.placed && !s.isRecent(after) {
		select {
		case s.host.oldReaders <- struct{}{}:
			s.reader.placed = true
		case <-ctx.Done():
			return Page{}, ctx.Err()
		}
	}
	return s.Ring.Read(ctx, after, maxBytes)
}

// isRecent reports whether the entries after a slot are in memory.
func (r *Ring) isRecent(after merge.Slot) bool {
	return inspect(r, func(c *paxos.Core) bool {
		_, _, ok := c.Decided(after, 1)
		return ok
	})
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
