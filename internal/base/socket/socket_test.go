package socket

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func pair(t *testing.T) (a, b *Conn) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer l.Close()
	dialled, err := net.Dial("tcp", l.Addr().String())
	must(t, err)
	accepted, err := l.Accept()
	must(t, err)
	t.Cleanup(func() { _, _ = dialled.Close(), accepted.Close() })
	return Wrap(dialled).(*Conn), Wrap(accepted).(*Conn)
}

func TestBytesArriveWholeThoughTheSocketFills(t *testing.T) {
	a, b := pair(t)
	sent := make([]byte, 32<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	rest := net.Buffers{sent[:10], nil, sent[10:20], sent[20:]}
	if a.TryWrite(&rest) || len(rest) != 1 || len(rest[0]) >= len(sent)-20 {
		t.Fatalf("with nobody reading, %d buffers are left", len(rest))
	}
	wrote := make(chan error, 1)
	go func() {
		_, err := a.Write(rest[0])
		wrote <- errors.Join(err, a.CloseWrite())
	}()
	got, err := io.ReadAll(b)
	must(t, errors.Join(err, <-wrote))
	if !bytes.Equal(got, sent) {
		t.Errorf("%d bytes were sent, and %d different ones arrived", len(sent), len(got))
	}
}

func TestErrorsKeepTheirKinds(t *testing.T) {
	a, b := pair(t)
	wantRead := func(want error) {
		t.Helper()
		if n, err := a.Read(make([]byte, 1)); n != 0 || !errors.Is(err, want) {
			t.Errorf("got %d, %v; want %v", n, err, want)
		}
	}
	must(t, a.SetReadDeadline(time.Now()))
	wantRead(os.ErrDeadlineExceeded)
	must(t, errors.Join(a.SetReadDeadline(time.Time{}), b.SetLinger(0), b.Close()))
	wantRead(syscall.ECONNRESET)
	if _, err := a.Write([]byte{1}); !errors.Is(err, syscall.EPIPE) {
		t.Errorf("a write after a reset gave %v", err)
	}
	must(t, a.Close())
	wantRead(net.ErrClosed)
}
