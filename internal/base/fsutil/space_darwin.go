package fsutil

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// freeBytes counts in Bsize, which on macOS is the unit of the block counts.
func freeBytes(s *unix.Statfs_t) uint64 { return s.Bavail * uint64(s.Bsize) }

func punchHole(*os.File, int64, int64) error { return errors.ErrUnsupported }
