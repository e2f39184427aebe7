package logcmd

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

var a, ab = []string{"a"}, []string{"a", "b"}

// These bytes are in acceptors' logs and in other people's decoders.
var commands = map[string]Command{
	"\x01\x01\x02\x01a\x01b\x01v":       {Kind: Append, Logs: ab, Value: []byte("v")},
	"\x01\x02\x01\x01a\xac\x02":         {Kind: Read, Logs: a, Position: 300},
	"\x01\x03\x01\x01a\x07\x01\x08\x09": {Kind: Range, Logs: a, Position: 7, Oldest: true, Limit: 8, MaxBytes: 9},
	"\x01\x04\x01\x01a\x07":             {Kind: Trim, Logs: a, Position: 7},
	"\x01\x05\x01\x01a":                 {Kind: Info, Logs: a},
	"\x01\x06\x02\x01a\x01b":            {Kind: Usage, Logs: ab},
}

var results = map[string]Result{
	"\x01\x00\x01":                      {Status: Invalid},
	"\x01\x01\x00\x01\x01\x07":          {Kind: Append, Appended: []Appended{{1, 7}}},
	"\x01\x02\x02\x03\x04\x01\x00":      {Kind: Read, Status: Trimmed, First: 3, End: 4, Position: 1},
	"\x01\x03\x00\x01\x04\x03\x01\x01v": {Kind: Range, First: 1, End: 4, Position: 3, Values: [][]byte{[]byte("v")}},
	"\x01\x04\x00\x03\x04\x01":          {Kind: Trim, First: 3, End: 4, More: true},
	"\x01\x05\x00\x03\x04":              {Kind: Info, First: 3, End: 4},
	"\x01\x06\x04\x09":                  {Kind: Usage, Status: Full, Logs: 9},
}

func TestFormatIsFrozen(t *testing.T) {
	for want, c := range commands {
		b := c.Encode()
		if got, err := Decode(b); string(b) != want || err != nil || !reflect.DeepEqual(got, c) {
			t.Errorf("%+v encodes to %q, then decodes to %+v, %v", c, b, got, err)
		}
		if _, err := Decode(b[:len(b)-1]); !errors.Is(err, fault.ErrInvalid) {
			t.Errorf("%q cut short: %v", b, err)
		}
	}
	for want, r := range results {
		b := r.Encode()
		if got, err := DecodeResult(b); string(b) != want || err != nil || !reflect.DeepEqual(got, r) {
			t.Errorf("%+v encodes to %q, then decodes to %+v, %v", r, b, got, err)
		}
		if b[0]++; !errors.Is(errorOf(DecodeResult(b)), wire.ErrNewerFormat) {
			t.Errorf("%q was not refused as newer", b)
		}
	}
}

func errorOf(_ Result, err error) error { return err }

func names(n, length int) (logs []string) {
	for i := range n {
		logs = append(logs, fmt.Sprintf("%0*d", length, i))
	}
	return logs
}

func TestValidate(t *testing.T) {
	limits := topology.Limits{Message: 1 << 20}
	value := make([]byte, limits.Message)
	c := Command{Kind: Append, Logs: names(60, MaxName), Value: value}
	if err := c.Validate(limits); err != nil || len(c.Encode()) > limits.Message+Headroom {
		t.Errorf("at the limits: %d bytes, %v", len(c.Encode()), err)
	}
	for want, c := range map[string]Command{
		"not a kind":            {Logs: a},
		"names no log":          {Kind: Info},
		"but takes one":         {Kind: Trim, Logs: ab},
		"names 1001 logs":       {Kind: Append, Logs: names(MaxFanout+1, 4)},
		"name is empty":         {Kind: Read, Logs: []string{""}},
		"name has 256 bytes":    {Kind: Read, Logs: names(1, MaxName+1)},
		`"\x1b" is named twice`: {Kind: Append, Logs: []string{"\x1b", "b", "\x1b"}},
		"the value has":         {Kind: Append, Logs: a, Value: append(value, 0)},
		"to each of 257 logs":   {Kind: Append, Logs: names(257, 3), Value: value},
		"the logs' names take":  {Kind: Append, Logs: names(100, MaxName), Value: value},
		"a page of":             {Kind: Range, Logs: a, MaxBytes: MaxPageBytes + 1},
	} {
		if err := c.Validate(limits); !errors.Is(err, fault.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestPartitions(t *testing.T) {
	s := &topology.Service{Partitions: []topology.Partition{{Logs: []string{"c"}}, {}, {Logs: ab}}}
	c := Command{Kind: Append, Logs: []string{"a", "c", "b"}}
	if got := c.Partitions(s); !slices.Equal(got, []int{0, 2}) {
		t.Errorf("got %v", got)
	}
}

func TestCombine(t *testing.T) {
	c := Command{Kind: Append, Logs: ab}
	ofA := (&Result{Kind: Append, Appended: []Appended{{0, 5}}}).Encode()
	ofB := (&Result{Kind: Append, Appended: []Appended{{1, 3}}}).Encode()
	if got, err := c.Combine([][]byte{ofB, ofA}); err != nil || !slices.Equal(got.Appended, []Appended{{0, 5}, {1, 3}}) {
		t.Errorf("got %+v, %v", got, err)
	}
	full := (&Result{Kind: Append, Status: Full}).Encode()
	for _, results := range [][][]byte{nil, {ofA}, {ofA, ofA}, {ofA, full}, {(&Result{Kind: Info}).Encode()}} {
		if _, err := c.Combine(results); !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("%q: %v", results, err)
		}
	}
	if _, err := c.Combine([][]byte{(&Result{Status: Invalid}).Encode()}); !errors.Is(err, fault.ErrInvalid) {
		t.Errorf("invalid: %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	for _, c := range commands {
		f.Add(c.Encode())
	}
	for _, r := range results {
		f.Add(r.Encode())
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if c, err := Decode(b); err == nil {
			if again, err := Decode(c.Encode()); err != nil || !reflect.DeepEqual(again, c) || len(c.Encode()) > c.maxSize() {
				t.Errorf("%+v became %+v, %v", c, again, err)
			}
		}
		if r, err := DecodeResult(b); err == nil {
			if again, err := DecodeResult(r.Encode()); err != nil || !reflect.DeepEqual(again, r) {
				t.Errorf("%+v became %+v, %v", r, again, err)
			}
		}
	})
}
