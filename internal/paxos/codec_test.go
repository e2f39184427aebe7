package paxos

import (
	"bytes"
	"fmt"
	"math/rand"
	"reflect"
	"testing"
	"testing/quick"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// samples returns random messages of every kind, with every field set by
// reflection, so that a field which the codec misses is noticed.
func samples(t testing.TB) (all []Message) {
	r := rand.New(rand.NewSource(1))
	for _, fresh := range blank {
		for range 20 {
			v, ok := quick.Value(reflect.TypeOf(fresh()).Elem(), r)
			if !ok {
				t.Fatalf("cannot make a %T", fresh())
			}
			useKnownLevels(v)
			all = append(all, v.Addr().Interface().(Message))
		}
	}
	return append(all, &Propose{Body: bytes.Repeat([]byte{7}, 2*shareAbove)})
}

// useKnownLevels puts each random header in v at one of the feature levels.
func useKnownLevels(v reflect.Value) {
	switch h, isHeader := v.Addr().Interface().(*Header); {
	case isHeader && h.Level%2 == 0:
		h.Level, h.Drift, h.StrictSince = 0, 0, 0
	case isHeader:
		h.Level = topology.Level2
	case v.Kind() == reflect.Struct:
		for _, field := range v.Fields() {
			useKnownLevels(field)
		}
	case v.Kind() == reflect.Slice:
		for i := range v.Len() {
			useKnownLevels(v.Index(i))
		}
	}
}

func TestEveryMessageSurvivesEncoding(t *testing.T) {
	for _, m := range samples(t) {
		encoded := bytes.Join(Encode(9, m), nil)
		ring, got, err := Decode(encoded)
		// Printing treats nil and empty slices alike.
		if err != nil || ring != 9 || sprint(got) != sprint(m) {
			t.Fatalf("sent %s\n got %s in ring %d, %v", sprint(m), sprint(got), ring, err)
		}
		if _, _, err := Decode(encoded[:len(encoded)-1]); err == nil {
			t.Fatalf("a %T was decoded without its last byte", m)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for i, m := range samples(f) {
		if i%20 == 0 {
			f.Add(bytes.Join(Encode(1, m), nil))
		}
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		ring, m, err := Decode(b)
		if err != nil {
			return
		}
		if _, again, err := Decode(bytes.Join(Encode(ring, m), nil)); err != nil || sprint(again) != sprint(m) {
			t.Fatalf("%s became %s, %v", sprint(m), sprint(again), err)
		}
	})
}

func sprint(m Message) string { return fmt.Sprintf("%T%+v", m, m) }
