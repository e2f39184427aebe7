package test

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"
)

// The fields of a reply in mrpd.thrift, which are the same for every call.
const (
	replySuccess    = 0
	replyInvalid    = 1
	replyOverloaded = 4
)

// multicastStart is a call in Thrift's binary protocol, for group 1, up to the length
// of its list of messages.
const multicastStart = "\x80\x01\x00\x01\x00\x00\x00\x13Multicast:multicast\x00\x00\x00\x00" +
	"\x0c\x00\x01\x08\x00\x01\x00\x00\x00\x01\x0f\x00\x02\x0b"

func withLength(b []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(b))), b...)
}

// multicastFrame is a call with count messages of a size.
func multicastFrame(count, size int) []byte {
	b := binary.BigEndian.AppendUint32([]byte(multicastStart), uint32(count))
	return withLength(append(append(b, bytes.Repeat(withLength(make([]byte, size)), count)...), 0, 0))
}

// A rawConn is a client with none of the Go client's checks, retries or restraint.
type rawConn struct {
	net.Conn
	in *bufio.Reader
}

func dialRaw(t testing.TB, addr string) rawConn {
	t.Helper()
	c, err := net.Dial("tcp", addr)
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	must(t, c.SetDeadline(time.Now().Add(patience)))
	return rawConn{c, bufio.NewReader(c)}
}

// reply returns the id of the next reply's first field, and the reply from there on.
func (c rawConn) reply() (field int, text string, err error) {
	var size uint32
	if err := binary.Read(c.in, binary.BigEndian, &size); err != nil {
		return 0, "", err
	}
	b := make([]byte, size)
	if _, err := io.ReadFull(c.in, b); err != nil {
		return 0, "", err
	}
	b = b[12+binary.BigEndian.Uint32(b[4:]):] // after the version, name and number
	return int(binary.BigEndian.Uint16(b[1:])), string(b), nil
}

func (c rawConn) call(frame []byte) (field int, text string, err error) {
	if _, err := c.Write(frame); err != nil {
		return 0, "", err
	}
	return c.reply()
}

// memoryMiB returns a process's resident memory: "VmRSS" now, or "VmHWM" at its peak.
func memoryMiB(t testing.TB, pid int, which string) (mib int) {
	t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	must(t, err)
	_, rest, _ := strings.Cut(string(status), which+":")
	_, err = fmt.Sscan(rest, &mib)
	must(t, err)
	return mib >> 10
}
