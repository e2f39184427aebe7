//go:build linux && !race

package socket

import (
	"syscall"
	"unsafe"
)

// mostBuffers is the kernel's IOV_MAX.
const mostBuffers = 1024

func read(fd uintptr, b []byte) (int, error) {
	return result(syscall.RawSyscall(syscall.SYS_READ, fd, uintptr(unsafe.Pointer(&b[0])), uintptr(len(b))))
}

// A gatherer keeps the memory in which buffers are listed for the kernel.
type gatherer struct{ vectors []syscall.Iovec }

func (g *gatherer) write(fd uintptr, buffers [][]byte) (int, error) {
	g.vectors = g.vectors[:0]
	defer func() { clear(g.vectors) }()
	for _, b := range buffers[:min(len(buffers), mostBuffers)] {
		v := syscall.Iovec{Base: unsafe.SliceData(b)}
		v.SetLen(len(b))
		g.vectors = append(g.vectors, v)
	}
	return result(syscall.RawSyscall(syscall.SYS_WRITEV, fd, uintptr(unsafe.Pointer(unsafe.SliceData(g.vectors))), uintptr(len(g.vectors))))
}

func result(n, _ uintptr, errno syscall.Errno) (int, error) {
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
