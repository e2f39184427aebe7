//go:build unix

package fsutil

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// ErrInUse is wrapped by LockDir's error for a folder that is held.
var ErrInUse = errors.New("in use by another process")

// LockDir creates dir if need be, and holds it against every other LockDir until
// unlock is called, or the process ends.
func LockDir(dir string) (unlock func() error, err error) {
	if err := MkdirAll(dir); err != nil {
		return nil, err
	}
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		if errors.Is(err, unix.EWOULDBLOCK) {
			err = fmt.Errorf("the folder %q is %w", dir, ErrInUse)
		} else {
			err = &os.PathError{Op: "flock", Path: dir, Err: err}
		}
		return nil, errors.Join(err, f.Close())
	}
	// Closing alone would leave the lock with a child between fork and exec.
	return func() error { return errors.Join(unix.Flock(int(f.Fd()), unix.LOCK_UN), f.Close()) }, nil
}
