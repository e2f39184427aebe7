package server

import (
	"net"

	"golang.org/x/sys/unix"
)

// smallBuffer is about what a socket beyond Limits.RoomyConns holds in each direction.
const smallBuffer = 64 << 10

// shrinkBuffers keeps the kernel from holding megabytes for a connection. For replies it
// bounds only what is unsent: a small send buffer would also bound what is in flight, and
// then wait out a delayed acknowledgement for every segment.
//
// These calls fail only if the connection has, which its reader then finds.
func shrinkBuffers(nc net.Conn) {
	tcp, ok := nc.(*net.TCPConn)
	if !ok {
		return
	}
	_ = tcp.SetReadBuffer(smallBuffer)
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, smallBuffer)
		})
	}
}
