package system

import (
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"time"
)

// Limits is what the machine can do with no protocol in the way.
type Limits struct {
	Disk, TCP float64       // bytes a second: synced sequential writes, and one loopback connection
	Sync      time.Duration // the mean time to append 4 KiB and sync it
}

// Limits measures the machine, taking d for each figure.
func (l *Lab) Limits(d time.Duration) (Limits, error) {
	const small, large = 4 << 10, 4 << 20
	syncs, err1 := l.diskRate(small, d)
	disk, err2 := l.diskRate(large, d)
	tcp, err3 := tcpRate(d)
	return Limits{disk, tcp, time.Duration(small / syncs * float64(time.Second))}, errors.Join(err1, err2, err3)
}

func (l *Lab) diskRate(block int, d time.Duration) (float64, error) {
	f, err := os.CreateTemp(l.Dir, "limit-")
	if err != nil {
		return 0, err
	}
	rate, err := writeRate(f, block, d, f.Sync)
	return rate, errors.Join(err, f.Close(), Discard(f.Name()))
}

func tcpRate(d time.Duration) (float64, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return 0, err
	}
	defer listener.Close()
	out, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		return 0, err
	}
	defer out.Close()
	in, err := listener.Accept()
	if err != nil {
		return 0, err
	}
	defer in.Close()
	const block = 256 << 10
	go func() { // ends when the connection is closed
		for buf := make([]byte, block); ; {
			if _, err := in.Read(buf); err != nil {
				return
			}
		}
	}()
	return writeRate(out, block, d, func() error { return nil })
}

func writeRate(w io.Writer, block int, d time.Duration, flush func() error) (float64, error) {
	data := make([]byte, block)
	_, _ = rand.Read(data) // never fails
	began, written := time.Now(), 0
	for ; time.Since(began) < d; written += block {
		if _, err := w.Write(data); err != nil {
			return 0, err
		}
		if err := flush(); err != nil {
			return 0, err
		}
	}
	return float64(written) / time.Since(began).Seconds(), nil
}
