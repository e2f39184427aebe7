package transport

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// A directWriter writes to a socket without ever waiting for it. It is for one goroutine at a time.
type directWriter struct {
	raw     syscall.RawConn
	attempt func(fd uintptr) bool // made once, so that a write allocates nothing
	buffers net.Buffers
	written int
}

// newDirectWriter returns nil unless socket is plain TCP. TLS cannot stop within a record.
func newDirectWriter(socket net.Conn) *directWriter {
	tcp, ok := socket.(*net.TCPConn)
	if !ok {
		return nil
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nil
	}
	w := &directWriter{raw: raw}
	w.attempt = func(fd uintptr) bool {
		if n, err := unix.Writev(int(fd), w.buffers); err == nil {
			w.written = n
		}
		return true
	}
	return w
}

// write takes from buffers what the socket accepts at once, and reports whether that was all.
func (w *directWriter) write(buffers *net.Buffers) bool {
	w.buffers, w.written = *buffers, 0
	if w.raw.Write(w.attempt) != nil {
		return false
	}
	rest, n := *buffers, w.written
	for len(rest) > 0 && n >= len(rest[0]) {
		rest, n = rest[1:], n-len(rest[0])
	}
	if len(rest) > 0 {
		rest[0] = rest[0][n:]
	}
	*buffers = rest
	return len(rest) == 0
}
