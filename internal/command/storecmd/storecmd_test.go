package storecmd

import (
	"errors"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// These bytes are in acceptors' logs and in other people's decoders.
var commands = map[string]Command{
	"\x01\x01\x01k":                         {Kind: Read, Key: "k"},
	"\x01\x02\x01k\x00\x01v":                {Kind: Insert, Key: "k", Value: []byte("v")},
	"\x01\x03\x01k\x01\xac\x02\x01v":        {Kind: Update, Key: "k", Value: []byte("v"), IfVersion: new(uint64(300))},
	"\x01\x04\x01k\x01\x00\x01v":            {Kind: Put, Key: "k", Value: []byte("v"), IfVersion: new(uint64(0))},
	"\x01\x05\x01k\x00":                     {Kind: Delete, Key: "k"},
	"\x01\x06\x01a\x01z\x01p\x05\x06":       {Kind: Scan, From: "a", To: "z", Prefix: "p", Limit: 5, MaxBytes: 6},
	"\x01\x07\x00\x00\x01\x09\x01k\x05":     {Kind: Txn, Ops: []Op{{Kind: Add, Key: "k", Delta: -3}}},
	"\x01\x07\x00\x00\x01\x09\x01k" + least: {Kind: Txn, Ops: []Op{{Kind: Add, Key: "k", Delta: math.MinInt64}}},
	"\x01\x07\x09\x04\x01\x01a\x07\x02\x01b\x03\x01c\x04\x01d\x01v\x03\x01\x01e\x04\x01f\x01w\x05\x01g": {
		Kind: Txn, MaxBytes: 9,
		Conditions: []Condition{
			{Test: VersionIs, Key: "a", Version: 7}, {Test: Exists, Key: "b"}, {Test: Absent, Key: "c"}, {Test: ValueIs, Key: "d", Value: []byte("v")},
		},
		Ops: []Op{{Kind: Read, Key: "e"}, {Kind: Put, Key: "f", Value: []byte("w")}, {Kind: Delete, Key: "g"}},
	},
	"\x01\x08": {Kind: Usage},
}

const least = "\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"

var results = map[string]Result{
	"\x01\x00\x01":                          {Status: Invalid},
	"\x01\x01\x00\x03\x01v":                 {Kind: Read, Version: 3, Value: []byte("v")},
	"\x01\x04\x04\x03\x00":                  {Kind: Put, Status: Conflict, Version: 3, Value: []byte{}},
	"\x01\x06\x00\x01n\x01\x01k\x02\x01v":   {Kind: Scan, Next: "n", Entries: []Entry{{Key: "k", Version: 2, Value: []byte("v")}}},
	"\x01\x07\x04\x02\x00":                  {Kind: Txn, Status: Conflict, Failed: 2},
	"\x01\x07\x00\x00\x01\x04\x00\x02\x01v": {Kind: Txn, Outcomes: []Outcome{{Index: 4, Version: 2, Value: []byte("v")}}},
	"\x01\x08\x00\x01\x01\x02\x03\x04":      {Kind: Usage, Usage: []PartitionUsage{{Partition: 1, Keys: 2, Bytes: 3, Quota: 4}}},
}

func TestFormatIsFrozen(t *testing.T) {
	for b, c := range commands {
		if got, err := Decode([]byte(b)); err != nil || !reflect.DeepEqual(got, c) || string(c.Encode()) != b {
			t.Errorf("%q decodes to %+v, %v; %+v encodes to %q", b, got, err, c, c.Encode())
		}
		for n := range len(b) {
			if _, err := Decode([]byte(b[:n])); !errors.Is(err, fault.ErrInvalid) {
				t.Errorf("%q cut to %d bytes: %v", b, n, err)
			}
		}
	}
	for b, r := range results {
		if got, err := DecodeResult([]byte(b)); err != nil || !reflect.DeepEqual(got, r) || string(r.Encode()) != b {
			t.Errorf("%q decodes to %+v, %v; %+v encodes to %q", b, got, err, r, r.Encode())
		}
	}
	if _, err := DecodeResult([]byte{3, 0, 1}); !errors.Is(err, wire.ErrNewerFormat) {
		t.Errorf("a newer result: %v", err)
	}
}

func TestValidate(t *testing.T) {
	limits := topology.Limits{Message: 1 << 10}
	key, value := strings.Repeat("k", MaxKey), make([]byte, limits.Message)
	put := Op{Kind: Put, Key: key, Value: value}
	for _, c := range []Command{
		{Kind: Put, Key: key, Value: value, IfVersion: new(uint64(math.MaxUint64))},
		{Kind: Scan, From: key, To: key, Prefix: key, MaxBytes: MaxResultBytes},
		{Kind: Txn, Ops: []Op{put, put, put}},
	} {
		if err := c.Validate(limits); err != nil || len(c.Encode()) > limits.Message+Headroom {
			t.Errorf("kind %d at its limits: %d bytes, %v", c.Kind, len(c.Encode()), err)
		}
	}
	for want, c := range map[string]Command{
		"not a kind":                {Kind: Add, Key: "k"},
		"the key is empty":          {Kind: Read},
		"the key has 4097 bytes":    {Kind: Delete, Key: key + "k"},
		"the value has 1025 bytes":  {Kind: Put, Key: "k", Value: make([]byte, 1025)},
		"prefix of the scan":        {Kind: Scan, To: key + "k"},
		"a result of":               {Kind: Scan, MaxBytes: MaxResultBytes + 1},
		"the txn is empty":          {Kind: Txn},
		"10001 operations":          {Kind: Txn, Ops: make([]Op, MaxOps+1)},
		"10001 conditions":          {Kind: Txn, Conditions: make([]Condition, MaxOps+1)},
		"condition 0: 0 is not":     {Kind: Txn, Conditions: []Condition{{Key: "k"}}},
		"condition 0: the key":      {Kind: Txn, Conditions: []Condition{{Test: Exists}}},
		"operation 1 is not a read": {Kind: Txn, Ops: []Op{put, {Kind: Scan, Key: "k"}}},
		"operation 1: the key":      {Kind: Txn, Ops: []Op{put, {Kind: Read}}},
		"operation 0: the value":    {Kind: Txn, Ops: []Op{{Kind: Put, Key: "k", Value: make([]byte, 1025)}}},
		"the txn takes":             {Kind: Txn, Ops: []Op{put, put, put, put}},
	} {
		if err := c.Validate(limits); !errors.Is(err, fault.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

var ranged = &topology.Service{Range: true, Partitions: []topology.Partition{{}, {From: "g"}, {From: "p"}}}

func TestPartitions(t *testing.T) {
	for _, tc := range []struct {
		c    Command
		want []int
	}{
		{Command{Kind: Put, Key: "g"}, []int{1}},
		{Command{Kind: Usage}, []int{0, 1, 2}},
		{Command{Kind: Scan, From: "h"}, []int{1, 2}},
		{Command{Kind: Scan, To: "g"}, []int{0, 1}},
		{Command{Kind: Scan, Prefix: "f"}, []int{0}},
		{Command{Kind: Scan, From: "z", To: "a"}, []int{2}},
		{Command{Kind: Txn, Ops: []Op{{Key: "z"}, {Key: "a"}, {Key: "y"}}}, []int{0, 2}},
		{Command{Kind: Txn, Conditions: []Condition{{Key: "b"}}, Ops: []Op{{Key: "a"}}}, []int{0}},
		{Command{Kind: Txn, Conditions: []Condition{{Key: "z"}}, Ops: []Op{{Key: "a"}}}, nil},
	} {
		got, err := tc.c.Partitions(ranged)
		if !slices.Equal(got, tc.want) || errors.Is(err, fault.ErrInvalid) != (tc.want == nil) {
			t.Errorf("%+v goes to %v, %v; want %v", tc.c, got, err, tc.want)
		}
	}
}

func TestFits(t *testing.T) {
	c := Command{Kind: Txn, Ops: []Op{{Kind: Put, Key: "a", Value: []byte("12345")}, {Kind: Add, Key: "b", Delta: 1}, {Kind: Delete, Key: "z"}}}
	const growth = 6 + 21 + 2*KeyOverhead
	for u, want := range map[PartitionUsage]bool{
		{Bytes: 10, Quota: 10 + growth}:     true,
		{Bytes: 11, Quota: 10 + growth}:     false,
		{Bytes: 11}:                         true,
		{Partition: 2, Bytes: 11, Quota: 1}: true,
	} {
		if c.Fits(ranged, u) != want {
			t.Errorf("%+v: want %v", u, want)
		}
	}
}

func TestCombineStopsWhereAnyPartitionStopped(t *testing.T) {
	a := Result{Kind: Scan, Entries: []Entry{{Key: "a"}}, Next: "c"}
	b := Result{Kind: Scan, Entries: []Entry{{Key: "b"}, {Key: "d"}}}
	got, err := (&Command{Kind: Scan}).Combine([][]byte{b.Encode(), a.Encode()})
	if err != nil || len(got.Entries) != 2 || got.Entries[1].Key != "b" || got.Next != "c" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestCombineRefusesResultsThatDoNotMatch(t *testing.T) {
	c := Command{Kind: Txn, Ops: []Op{{Kind: Read, Key: "a"}, {Kind: Read, Key: "z"}}}
	first := (&Result{Kind: Txn, Outcomes: []Outcome{{Index: 0}}}).Encode()
	for name, results := range map[string][][]byte{
		"none":       nil,
		"missing":    {first},
		"repeated":   {first, first},
		"wrong kind": {(&Result{Kind: Scan}).Encode()},
		"half done":  {first, (&Result{Kind: Txn, Status: Full}).Encode()},
	} {
		if _, err := c.Combine(results); !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if _, err := c.Combine([][]byte{(&Result{Status: Invalid}).Encode()}); !errors.Is(err, fault.ErrInvalid) {
		t.Errorf("invalid: %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	for b := range commands {
		f.Add([]byte(b))
	}
	for b := range commands2 {
		f.Add([]byte(b))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		c, err := Decode(b)
		if err != nil {
			return
		}
		if again, err := Decode(c.Encode()); err != nil || !reflect.DeepEqual(again, c) || len(c.Encode()) > c.maxSize() {
			t.Errorf("%+v became %+v, %v", c, again, err)
		}
	})
}

func FuzzDecodeResult(f *testing.F) {
	for b := range results {
		f.Add([]byte(b))
	}
	for b := range results2 {
		f.Add([]byte(b))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		r, err := DecodeResult(b)
		if err != nil {
			return
		}
		if again, err := DecodeResult(r.Encode()); err != nil || !reflect.DeepEqual(again, r) {
			t.Errorf("%+v became %+v, %v", r, again, err)
		}
		for _, c := range commands {
			if all, err := c.Combine([][]byte{b}); err == nil && all.Kind != c.Kind {
				t.Errorf("%+v answers %+v", all, c)
			}
		}
	})
}
