package transport

import (
	"time"

	"golang.org/x/sys/unix"
)

func setRetransmitTimeout(fd int, d time.Duration) error {
	return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_RXT_CONNDROPTIME, int(d.Seconds()))
}
