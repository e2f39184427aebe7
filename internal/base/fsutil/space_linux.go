package fsutil

import (
	"os"

	"golang.org/x/sys/unix"
)

// freeBytes counts in Frsize, the unit of the block counts. Bsize is only the best size
// for a transfer, and on virtiofs is 256 times as large.
func freeBytes(s *unix.Statfs_t) uint64 { return s.Bavail * uint64(s.Frsize) }

func punchHole(f *os.File, offset, length int64) error {
	return unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
}
