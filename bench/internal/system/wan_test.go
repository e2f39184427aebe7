package system

import (
	"io"
	"net"
	"testing"
	"time"

	"github.com/mrpd/mrpd/test/harness"
)

func TestAWANDelaysBothWaysBetweenRegionsOnly(t *testing.T) {
	ports, err := harness.ReservePorts()
	if err != nil {
		t.Fatal(err)
	}
	defer ports.Release()
	front, far := ports.Addr(0), ports.Addr(1)
	echo, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer echo.Close()
	go func() { // ends with the listener
		for conn, err := echo.Accept(); err == nil; conn, err = echo.Accept() {
			_, _ = io.Copy(conn, conn)
			_ = conn.Close()
		}
	}()
	// The delay that must not apply is one that the test could not outlast.
	for caller, oneWay := range map[string]time.Duration{far: 50 * time.Millisecond, front: time.Hour} {
		wan := &WAN{OneWay: oneWay, regions: map[string]uint32{front: 1, far: 2}}
		if err := wan.listen(map[string]string{front: echo.Addr().String()}); err != nil {
			t.Fatal(err)
		}
		conn, err := net.Dial("tcp", front)
		if err != nil {
			t.Fatal(err)
		}
		began := time.Now()
		_ = conn.SetDeadline(began.Add(time.Minute))
		_, _ = io.WriteString(conn, caller)
		_, err = io.ReadFull(conn, make([]byte, len(caller)))
		if took := time.Since(began); err != nil || caller == far && took < 2*oneWay {
			t.Errorf("with %v each way, the round trip took %v, error %v", oneWay, took, err)
		}
		_, _ = conn.Close(), wan.Close()
	}
}
