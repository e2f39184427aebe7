//go:build !linux

package fsutil

import "os"

// SyncData is Sync here, which on macOS also flushes the drive's cache.
func SyncData(f *os.File) error { return f.Sync() }
