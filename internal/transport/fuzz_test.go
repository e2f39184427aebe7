package transport

import (
	"bufio"
	"bytes"
	"testing"
)

func FuzzReadFrame(f *testing.F) {
	f.Add(encodeFrame(kindPing))
	f.Add(encodeFrame(kindMessage, []byte("a"), make([]byte, copyBelow)))
	f.Fuzz(func(t *testing.T, input []byte) {
		h, payload, err := readFrame(bufio.NewReader(bytes.NewReader(input)), 1<<16)
		if err != nil || h.level == 1 { // the first level is written as 0
			return
		}
		var b batch
		b.add(h, [][]byte{payload})
		if !bytes.HasPrefix(input, bytes.Join(b.seal(h.level), nil)) {
			t.Fatal("the frame does not encode as it was read")
		}
	})
}

func FuzzReadHello(f *testing.F) {
	seed := rawHello("folder")
	f.Add(seed.encode())
	f.Add([]byte("MRPD\xff\xff"))
	f.Fuzz(func(t *testing.T, input []byte) {
		h, err := readHello(bytes.NewReader(input))
		if err != nil || len(h.refusal) > maxHello/2 {
			return
		}
		if again, err := readHello(bytes.NewReader(h.encode())); err != nil || again != h {
			t.Fatalf("%+v became %+v, %v", h, again, err)
		}
	})
}
