package datagram

import (
	"bytes"
	"math"
	"reflect"
	"testing"

	"github.com/mrpd/mrpd/internal/base/wire"
)

var (
	key    = bytes.Repeat([]byte{7}, 32)
	sample = Record{Results, 9, 1, []byte("a secret")}
)

func accepts(r *Reader, datagram []byte) bool {
	records, err := r.Read(nil, bytes.Clone(datagram))
	return err == nil && len(records) > 0
}

func TestLargestRecordFits(t *testing.T) {
	value := make([]byte, MaxSize)
	body, fits := AppendResults(nil, [][]byte{value})
	for ; !fits; body, fits = AppendResults(nil, [][]byte{value}) {
		value = value[1:]
	}
	want := []Record{{Results, math.MaxUint64, math.MaxInt32, body}}
	for _, key := range [][]byte{nil, key} {
		b := NewWriter(5, key).Datagram(nil, want[0].Append(nil))
		got, err := NewReader(5, key).Read(nil, b)
		if err != nil || len(b) > MaxSize || !reflect.DeepEqual(got, want) {
			t.Fatalf("%d bytes gave %v, %v", len(b), got, err)
		}
	}
	if results, err := ParseResults(body); err != nil || len(value) < 1100 || !bytes.Equal(results[0], value) {
		t.Fatal(len(value), err)
	}
}

func TestOnlyIntactDatagramsOfTheChannelPass(t *testing.T) {
	plain, sealed := NewWriter(5, nil).Datagram(nil, sample.Append(nil)), NewWriter(5, key).Datagram(nil, sample.Append(nil))
	if accepts(NewReader(6, nil), plain) || accepts(NewReader(5, key), plain) || accepts(NewReader(5, key[1:]), sealed) || bytes.Contains(sealed, sample.Body) {
		t.Fatal("another channel, mode or key passed, or the body shows")
	}
	for r, b := range map[*Reader][]byte{NewReader(5, nil): plain, NewReader(5, key): sealed} {
		for i := range b {
			damaged := bytes.Clone(b)
			if damaged[i] ^= 1; accepts(r, damaged) || accepts(r, b[:i]) {
				t.Fatalf("damage at byte %d passed", i)
			}
		}
		if !accepts(r, b) {
			t.Fatal("damaged datagrams spoiled the intact one")
		}
	}
}

func TestReplaysAreDropped(t *testing.T) {
	w, r := NewWriter(5, key), NewReader(5, key)
	var sent [100][]byte
	for i := range sent {
		sent[i] = w.Datagram(nil, sample.Append(nil))
	}
	for _, step := range []struct {
		datagram int
		passes   bool
	}{{2, true}, {2, false}, {0, true}, {0, false}, {3, true}, {2, false}, {99, true}, {3, false}, {35, false}, {36, true}, {36, false}} {
		if accepts(r, sent[step.datagram]) != step.passes {
			t.Fatalf("%+v failed", step)
		}
	}
	// Other replicas start at the same counter, under keys of their own.
	for senders := 1; senders <= maxSenders; senders++ {
		b := NewWriter(5, key).Datagram(nil, sample.Append(nil))
		if accepts(r, b) != (senders < maxSenders) || bytes.Equal(b[sealedHeader:][:8], sent[0][sealedHeader:][:8]) {
			t.Fatalf("sender %d is mishandled, or shares a key stream", senders+1)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(sample.Append(nil))
	f.Add(NewWriter(5, key).Datagram(nil, sample.Append(nil))[:sealedHeader])
	f.Add(wire.Seal([]byte{format, 0, 0, 0, 0, 0, 0, 0, 0, 5, 2, 1, 0, 3, 1, 1, 'x'}))
	f.Fuzz(func(t *testing.T, b []byte) {
		if accepts(NewReader(5, key), b) {
			t.Fatal("a datagram that nobody sealed passed")
		}
		accepts(NewReader(5, nil), b)
		records, _ := NewReader(5, key).Read(nil, NewWriter(5, key).Datagram(nil, b))
		for _, r := range records {
			again, err := NewReader(5, nil).Read(nil, NewWriter(5, nil).Datagram(nil, r.Append(nil)))
			if err != nil || !reflect.DeepEqual(again, []Record{r}) {
				t.Fatalf("%v became %v, %v", r, again, err)
			}
			_, _ = ParseResults(r.Body)
		}
	})
}
