//go:build !linux

package fsutil

// Uncache does nothing here.
func Uncache(string) {}
