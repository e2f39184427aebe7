package transport

import (
	"net"
	"testing"

	"golang.org/x/sys/unix"
)

// deafen makes the test's own socket drop all that comes to it, as a dead machine does.
func deafen(t *testing.T, c net.Conn) {
	raw, err := c.(*net.TCPConn).SyscallConn()
	if err != nil {
		t.Fatal(err)
	}
	dropAll := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	var optErr error
	err = raw.Control(func(fd uintptr) {
		optErr = unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &dropAll)
	})
	if err != nil || optErr != nil {
		t.Fatal(err, optErr)
	}
}

func TestHalfOpenPeersAreClosed(t *testing.T) {
	t.Parallel()
	b, h := startNode(t, 2), rawHello("x")
	silent, cutShort := connect(t, b, nil), connect(t, b, h.encode()[:10])
	dead, _ := dialRaw(t, b, h)
	write(t, dead, encodeFrame(kindMessage))
	receive(t, b.inbox)
	deafen(t, dead)

	awaitClosed(t, silent)
	awaitClosed(t, cutShort)
	await(t, "Down", func() bool { return b.downs.Load() == 1 })
}
