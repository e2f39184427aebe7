package wire

import (
	"errors"
	"slices"
	"testing"
)

func TestSealCatchesEveryFlipAndCut(t *testing.T) {
	sealed := Seal([]byte("payload"))
	if got, err := Unseal(sealed); err != nil || string(got) != "payload" {
		t.Fatalf("got %q, %v", got, err)
	}
	for i := range sealed {
		flipped := slices.Clone(sealed)
		flipped[i] ^= 1
		for _, damaged := range [][]byte{flipped, sealed[:i]} {
			if _, err := Unseal(damaged); !errors.Is(err, ErrMalformed) {
				t.Errorf("%q gave %v", damaged, err)
			}
		}
	}
}

func TestReaderRefusesWhatIsNotThere(t *testing.T) {
	for name, c := range map[string]struct {
		input []byte
		read  func(*Reader)
	}{
		"no integer":    {nil, func(r *Reader) { r.Uint() }},
		"wide integer":  {AppendUint(nil, uint64(1<<32)), func(r *Reader) { r.Uint32() }},
		"short string":  {AppendBytes(nil, "abc")[:3], func(r *Reader) { r.Bytes() }},
		"huge list":     {AppendUint(nil, uint64(1<<40)), func(r *Reader) { List(r, (*Reader).Uint) }},
		"not a boolean": {[]byte{2}, func(r *Reader) { r.Bool() }},
		"left over":     {[]byte{1, 1}, func(r *Reader) { r.Uint() }},
	} {
		r := NewReader(c.input)
		if c.read(r); !errors.Is(r.Close(), ErrMalformed) {
			t.Errorf("%s: got %v", name, r.Close())
		}
	}
}
