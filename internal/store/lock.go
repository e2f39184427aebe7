package store

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

var errInUse = errors.New("it is in use by another process")

// lockDir takes an exclusive lock, which ends with the process at the latest.
func lockDir(dir string) (*os.File, error) {
	lock, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err = unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
		return lock, nil
	}
	_ = lock.Close() // it was only read
	if errors.Is(err, unix.EWOULDBLOCK) {
		return nil, errInUse
	}
	return nil, fmt.Errorf("locking it: %w", err)
}

// unlockDir accepts nil. Closing alone would leave the lock with any child that
// is between fork and exec.
func unlockDir(lock *os.File) error {
	if lock == nil {
		return nil
	}
	return errors.Join(unix.Flock(int(lock.Fd()), unix.LOCK_UN), lock.Close())
}
