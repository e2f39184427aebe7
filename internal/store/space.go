package store

import (
	"log/slog"
	"math"
	"sync/atomic"
	"time"
)

// Badger writes through sparse mappings, where a full disk is a SIGBUS, so
// entries stop well short of it.
const (
	reserve = 128 << 20 // left for trims, promises and Badger's own rewriting
	// Entries that deliver nothing keep reads and acknowledgements going, and those make room.
	innerReserve = 88 << 20
	lastReserve  = 48 << 20 // not even for entries that a trim or a promise is queued behind
	probeEvery   = 100 * time.Millisecond
)

var clockStart = time.Now()

// space watches a disk's free space. It probes only when asked.
type space struct {
	dir    string
	probe  func(string) (uint64, error)
	logger *slog.Logger

	low     atomic.Bool
	staleAt atomic.Int64 // when low needs a new probe, since clockStart
	waiting atomic.Int32 // committers that hold Writes back
}

// free returns the bytes free now.
func (s *space) free() int64 {
	n, err := s.probe(s.dir)
	if err != nil {
		n = math.MaxInt64 // if the disk is really gone, the write will say so
	}
	low := n < reserve
	if was := s.low.Swap(low); low && !was {
		s.logger.Error("the disk is nearly full; new entries wait for room", "free", n, "reserve", reserve)
	} else if was && !low {
		s.logger.Info("the disk has room again", "free", n)
	}
	s.staleAt.Store(int64(time.Since(clockStart) + probeEvery))
	return int64(min(n, math.MaxInt64))
}

func (s *space) full() bool {
	if int64(time.Since(clockStart)) >= s.staleAt.Load() {
		s.free()
	}
	return s.low.Load() || s.waiting.Load() > 0
}
