package replica

import (
	"io"

	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/services"
)

const (
	// watchedRoom is the room on its disk below which a runner probes before each pass.
	watchedRoom = 8 * rewriteBytes
	// probeBytes is what a checkpoint writes between probes. One that is smaller is always
	// written, since it may free much more.
	probeBytes = 1 << 20
)

func (r *runner) room() (room Room) {
	rings := r.host.cfg.Rings
	room.Full = rings.AnyFull(r.core.layout.own) || rings.AnyFull(r.core.layout.shared)
	if r.disk.Room() < watchedRoom {
		room.Low, room.Spare = true, r.disk.Spare()
	}
	return room
}

// unwrittenClaim leaves out what a checkpoint in progress has taken already.
func (r *runner) unwrittenClaim() int64 { return max(r.claim.Load()-r.written.Load(), 0) }

// A meteredSnapshot counts what its Save writes, and fails it short of a disk's last bytes.
type meteredSnapshot struct {
	services.Snapshot
	runner *runner
}

func (s meteredSnapshot) Save(w io.Writer) ([]services.File, error) {
	return s.Snapshot.Save(meteredWriter{w, s.runner})
}

type meteredWriter struct {
	w      io.Writer
	runner *runner
}

func (m meteredWriter) Write(p []byte) (int, error) {
	size := int64(len(p))
	written := m.runner.written.Add(size)
	probeDue := written/probeBytes != (written-size)/probeBytes
	if probeDue && m.runner.disk.Spare() < size {
		return 0, recovery.ErrNoRoom
	}
	return m.w.Write(p)
}
