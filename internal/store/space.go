package store

import (
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"
)

// As a disk fills, things stop in this order. Each number is the bytes left free.
//
// An entry that has been ordered must be stored, or nothing behind it can be decided, not
// even what would make room. So new writes are refused long before entries have to wait.
// Nothing goes near zero, since Badger writes through sparse mappings, where a full disk
// is a SIGBUS.
const (
	reserve      = 128 << 20 // with the claims on top: the disk is Full, and new writes are refused
	replicaFloor = 48 << 20  // checkpoints and state machines' files stop growing
	entryFloor   = 40 << 20  // entries wait
	lastFloor    = 24 << 20  // so do those that a trim, a promise or a stop is queued behind

	probeEvery = 100 * time.Millisecond
	unlimited  = math.MaxInt64 / 2 // free bytes; sums with it do not overflow
)

var clockStart = time.Now()

// space watches a disk's free space. It probes only when asked.
type space struct {
	dir    string
	device uint64
	probe  func(string) (uint64, error)
	claims *claims
	logger *slog.Logger

	lastRoom atomic.Int64
	low      atomic.Bool  // as last logged
	staleAt  atomic.Int64 // when lastRoom needs a new probe, since clockStart
	waiting  atomic.Int32 // committers that hold Writes back
}

// free returns the bytes free now.
func (s *space) free() int64 {
	n, err := s.probe(s.dir)
	if err != nil {
		return unlimited // if the disk is really gone, the write will say so
	}
	return int64(min(n, unlimited))
}

func (s *space) room() int64 {
	if now := time.Since(clockStart); int64(now) >= s.staleAt.Load() {
		s.measure()
		s.staleAt.Store(int64(now + probeEvery))
	}
	if s.waiting.Load() > 0 {
		return min(s.lastRoom.Load(), 0)
	}
	return s.lastRoom.Load()
}

func (s *space) measure() {
	free, kept := s.free(), reserve+s.claims.total(s.device)
	s.lastRoom.Store(free - kept)
	low := free <= kept
	switch was := s.low.Swap(low); {
	case low && !was:
		s.logger.Error("the disk is nearly full; writes are refused, except those that make room", "free", free, "reserve", kept)
	case was && !low:
		s.logger.Info("the disk has room again", "free", free)
	}
}

// claims is the space that a node keeps free for work that must write before it can
// delete. A folder's disks share them, since several may be in one file system.
type claims struct {
	mu  sync.Mutex
	all map[*spaceClaim]bool
}

type spaceClaim struct {
	device uint64
	bytes  func() int64
}

func (c *claims) total(device uint64) (bytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for k := range c.all {
		if k.device == device {
			bytes += k.bytes()
		}
	}
	return bytes
}

// Claim adds to the disk's reserve, until release returns. bytes is called often, on any
// goroutine, and must neither block long nor use the Disk.
func (d *Disk) Claim(bytes func() int64) (release func()) {
	c, k := d.space.claims, &spaceClaim{d.space.device, bytes}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.all[k] = true
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.all, k)
	}
}

// Room returns the bytes that can be written before the disk is Full, or zero or less if
// it is. It may be a tenth of a second old, and is cheap enough to ask for every request.
func (d *Disk) Room() int64 { return d.space.room() }

// Full reports whether the disk is down to its reserve. It still takes Writes, which
// should then be only those that are under way and those that lead to room.
func (d *Disk) Full() bool { return d.Room() <= 0 }

// Spare returns the bytes that replicas may write now, the reserve included. It is
// negative once they have gone too far.
func (d *Disk) Spare() int64 { return d.space.free() - replicaFloor }
