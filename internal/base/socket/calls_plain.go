//go:build !linux || race

package socket

import "golang.org/x/sys/unix"

// Other systems have no stable raw calls, and the race detector learns from the ordinary
// ones that a write comes before the read that gets its bytes.

func read(fd uintptr, b []byte) (int, error) { return unix.Read(int(fd), b) }

type gatherer struct{}

func (*gatherer) write(fd uintptr, buffers [][]byte) (int, error) {
	return unix.Writev(int(fd), buffers)
}
