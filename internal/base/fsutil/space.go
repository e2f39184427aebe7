//go:build linux || darwin

package fsutil

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// FreeSpace returns the bytes that an unprivileged process can still write to
// the file system that holds path.
func FreeSpace(path string) (uint64, error) {
	var s unix.Statfs_t
	if err := unix.Statfs(path, &s); err != nil {
		return 0, &fs.PathError{Op: "statfs", Path: path, Err: err}
	}
	return freeBytes(&s), nil
}

// Device returns a number that is the same for all paths in one file system.
func Device(path string) (uint64, error) {
	var s unix.Stat_t
	if err := unix.Stat(path, &s); err != nil {
		return 0, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	return uint64(s.Dev), nil //nolint:unconvert // its type differs between systems
}

// A Range is a file's bytes from one offset up to another.
type Range struct{ From, To int64 }

// Erase makes ranges of a file read as zeros, durably. Where the file system can, it
// frees their space too. It does not write to a range that is all zeros already.
func Erase(path string, ranges ...Range) error {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	buf := make([]byte, 64<<10)
	for _, r := range ranges {
		if !isZero(f, r, buf) && punchHole(f, r.From, r.To-r.From) != nil {
			err = cmp.Or(err, writeZeros(f, r.From, r.To))
		}
	}
	return errors.Join(err, f.Sync(), f.Close())
}

// isZero reports false for a range that cannot be read.
func isZero(f *os.File, r Range, buf []byte) bool {
	for at := r.From; at < r.To; at += int64(len(buf)) {
		b := buf[:min(r.To-at, int64(len(buf)))]
		if _, err := f.ReadAt(b, at); err != nil || bytes.Count(b, []byte{0}) < len(b) {
			return false
		}
	}
	return true
}

func writeZeros(f *os.File, from, to int64) error {
	zeros := make([]byte, min(to-from, 1<<20))
	for ; from < to; from += int64(len(zeros)) {
		if _, err := f.WriteAt(zeros[:min(to-from, int64(len(zeros)))], from); err != nil {
			return err
		}
	}
	return nil
}
