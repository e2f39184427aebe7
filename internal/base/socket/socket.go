// Package socket reads and writes TCP connections more cheaply than package net does.
//
// Go's sockets never block in the kernel, yet net announces each call to the scheduler as
// one that might. That wakes the scheduler's monitor, which hands the processor to another
// thread if the call takes 20 µs. On a virtual machine a write often does, and the switches
// of thread then cost more than the write.
package socket

import (
	"io"
	"net"
	"os"
	"syscall"
)

// mostAtOnce bounds the bytes of one call, during which the garbage collector cannot stop
// the goroutine.
const mostAtOnce = 256 << 10

// A Conn is a TCP connection. One goroutine at a time may read it, and one may write it.
type Conn struct {
	*net.TCPConn
	raw     syscall.RawConn
	in, out transfer
}

// A transfer is one direction's call in progress. Its attempt is made once, so that a call
// allocates nothing.
type transfer struct {
	attempt func(fd uintptr) (done bool)
	buffers [][]byte
	one     [1][]byte // backs buffers
	mayWait bool
	n       int
	err     error
}

// Wrap returns a *Conn if nc is plain TCP, and otherwise nc.
func Wrap(nc net.Conn) net.Conn {
	tcp, ok := nc.(*net.TCPConn)
	if !ok {
		return nc
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nc
	}
	c := &Conn{TCPConn: tcp, raw: raw}
	c.in.prepare(func(fd uintptr, buffers [][]byte) (int, error) { return read(fd, buffers[0]) })
	c.out.prepare(new(gatherer).write)
	return c
}

func (t *transfer) prepare(call func(fd uintptr, buffers [][]byte) (int, error)) {
	t.attempt = func(fd uintptr) bool {
		for t.n, t.err = call(fd, t.buffers); t.err == syscall.EINTR; { //nolint:errorlint // an Errno is never wrapped
			t.n, t.err = call(fd, t.buffers)
		}
		return !t.mayWait || t.err != syscall.EAGAIN //nolint:errorlint // likewise
	}
}

// move makes one call that moves some of b, once the socket is ready for it.
func (c *Conn) move(t *transfer, op string, whenReady func(func(uintptr) bool) error, b []byte) (int, error) {
	t.one[0] = b[:min(len(b), mostAtOnce)]
	t.buffers, t.mayWait = t.one[:], true
	err := whenReady(t.attempt)
	t.one[0] = nil
	if err == nil && t.err != nil {
		err = &net.OpError{Op: op, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: os.NewSyscallError(op, t.err)}
	}
	if err != nil {
		return 0, err
	}
	return t.n, nil
}

func (c *Conn) Read(b []byte) (int, error) {
	if len(b) == 0 {
		return 0, nil
	}
	n, err := c.move(&c.in, "read", c.raw.Read, b)
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	return n, err
}

func (c *Conn) Write(b []byte) (written int, err error) {
	for n := 0; written < len(b) && err == nil; written += n {
		n, err = c.move(&c.out, "write", c.raw.Write, b[written:])
	}
	return written, err
}

// TryWrite takes from buffers what the socket accepts at once, and reports whether that was
// all. It never waits. An error counts as nothing accepted, and the next Write reports it.
func (c *Conn) TryWrite(buffers *net.Buffers) bool {
	t := &c.out
	t.buffers, t.mayWait = *buffers, false
	if c.raw.Write(t.attempt) != nil || t.err != nil {
		return false
	}
	rest, n := *buffers, t.n
	for len(rest) > 0 && n >= len(rest[0]) {
		rest, n = rest[1:], n-len(rest[0])
	}
	if len(rest) > 0 {
		rest[0] = rest[0][n:]
	}
	*buffers = rest
	return len(rest) == 0
}
