package server

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/internal/front/thriftio"
)

const httpHint = "This is mrpd's Thrift port; health checks and the status page are on its HTTP port (--http-addr, 7301 by default).\n"

var httpMethods = []string{"GET ", "HEAD", "POST", "PUT ", "DELE", "OPTI", "PATC", "CONN", "TRAC", "PRI "}

// detect tells from the first five bytes how the client speaks, and reports
// whether it can be served:
//
//	80 01 .. .. ..   binary
//	82 .. .. .. ..   compact
//	 length     80   framed binary
//	 length     82   framed compact
//	 length     00   framed old binary: the high byte of the name's length
//	00 00 00 n  a-z  old binary: the length of the name, then the name
func (c *conn) detect() bool {
	if _, err := c.in.Peek(1); err != nil {
		return false
	}
	c.reading.set(c.s)
	defer c.reading.clear()
	b, err := c.in.Peek(5)
	if err != nil {
		return false
	}
	const strictID, compactID = 0x80, 0x82
	switch {
	case slices.Contains(httpMethods, string(b[:4])):
		c.write(fmt.Appendf(nil, "HTTP/1.1 400 Bad Request\r\nContent-Type: text/plain\r\nContent-Length: %d\r\nConnection: close\r\n\r\n%s", len(httpHint), httpHint))
		return false
	case b[0] == tlsHandshake && b[1] == 0x03 && b[2] <= 0x04:
		c.warn("closing a connection: it speaks TLS, and this port does not")
		c.write([]byte("mrpd: this port does not use TLS\n"))
		return false
	case b[0] == strictID:
	case b[0] == compactID:
		c.protocol = thriftio.Compact
	case b[4] == strictID || b[4] == 0:
		c.framed = true
	case b[4] == compactID:
		c.framed, c.protocol = true, thriftio.Compact
	case binary.BigEndian.Uint32(b) <= 0xff && b[4] >= 'A' && b[4] <= 'z':
	default:
		c.warn("closing a connection: it speaks neither Thrift's binary nor its compact protocol", "start", fmt.Sprintf("%q", b))
		c.write([]byte("mrpd: this port speaks Thrift, in the binary or the compact protocol\n"))
		return false
	}
	return true
}
