package storecmd

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
)

var commands2 = map[string]Command{
	"\x02\x01\x00\x01k\x09":                                 {Kind: Read, Key: "k", Revision: 9},
	"\x02\x04\x01\x01k\x00\x01v\x07":                        {Kind: Put, Key: "k", Value: []byte("v"), Lease: 7, Previous: true},
	"\x02\x06\x46\x01a\x01z\x00\x01\x05\x06\x09":            {Kind: Scan, From: "a", To: "z", ToExcluded: true, Limit: 5, MaxBytes: 6, Revision: 9, KeysOnly: true, Count: true, MayBeEmpty: true},
	"\x02\x0a\x00\x00\x00\x01p\x00\x00":                     {Kind: DeleteRange, Prefix: "p"},
	"\x02\x0b\x00\x01k\x00\x00\x00\x00\x01\x02\x03\x04\x05": {Kind: Changes, Key: "k", Limit: 1, MaxBytes: 2, Skip: 3, After: 4, Revision: 5},
	"\x02\x0c\x00\x09":                                      {Kind: Compact, Revision: 9},
	"\x02\x07\x30\x00\x00" + "\x01\x09\x05\x00\x01a\x3c" + "\x01\x09\x00\x01a\x01" + "\x01\x06\x08\x00\x00\x01p\x00\x02": {
		Kind: Txn, AllOrNothing: true, CheckQuota: true,
		Conditions: []Condition{{Test: NumberIs, Relation: AtLeast, Key: "a", Number: 30}},
		Ops:        []Op{{Kind: Add, Key: "a", Delta: -1}},
		Else:       []Op{{Kind: Scan, Range: &Range{Prefix: "p"}, Limit: 2, CountOnly: true}},
	},
	"\x02\x07\x00\x00\x00\x00" + "\x01\x07\x00" + "\x01\x03\x00\x01\x00\x00\x01p\x00" + "\x01\x04\x30\x01k\x01v\x00" + "\x00\x00": {
		Kind: Txn, Ops: []Op{{Kind: Txn, Txn: &Command{
			Conditions: []Condition{{Test: Absent, Range: &Range{Prefix: "p"}}},
			Ops:        []Op{{Kind: Put, Key: "k", Value: []byte("v"), KeepValue: true, KeepLease: true}},
		}}},
	},
}

var entry2 = Entry{Key: "k", Version: 3, Value: []byte("v"), Meta: Meta{Revision: 8, CreateRevision: 5, Writes: 2, Lease: 7}}

const state2 = "\x03\x01v\x01\x03\x02\x07"

var results2 = map[string]Result{
	"\x02\x01\x00\x09\x01\x00" + state2 + "\x00\x00\x00":       {Kind: Read, Version: 3, Value: entry2.Value, Meta: entry2.Meta},
	"\x02\x06\x00\x09\x01\x00\x01n\x01\x01k" + state2 + "\x04": {Kind: Scan, Entries: []Entry{entry2}, Next: "n", Count: 4},
	"\x02\x0c\x0a\x09\x01\x06":                                 {Kind: Compact, Status: Compacted, Oldest: 6},
	"\x02\x07\x09\x09\x01\x00\x01\x01k\x00":                    {Kind: Txn, Status: Newline, Failed: 1, Key: "k"},
	"\x02\x07\x00\x09\x01\x00\x00\x00\x01" + "\x00\x04\x00\x00\x00\x00\x00\x01" + "\x00\x00" + state2 + "\x00\x00\x00\x00": {
		Kind: Txn, Outcomes: []Outcome{{Status: Conflict, Value: []byte{}, Outcomes: []Outcome{{Version: 3, Value: entry2.Value, Meta: entry2.Meta}}}},
	},
	"\x02\x0b\x00\x09\x01\x00\x01\x00\x01" + "\x01k\x09\x02\x00\x00\x01" + state2: {
		Kind: Changes, More: true, Changes: []Change{{Entry: Entry{Key: "k", Value: []byte{}, Meta: Meta{Revision: 9}}, Op: 2, Previous: &entry2}},
	},
}

func TestFormat2(t *testing.T) {
	for b, c := range commands2 {
		encoded := c.Encode() // what it holds picks the format
		c.Format2 = true
		if got, err := Decode([]byte(b)); err != nil || !reflect.DeepEqual(got, c) || string(encoded) != b {
			t.Errorf("%q decodes to %+v, %v; %+v encodes to %q", b, got, err, c, encoded)
		}
		for n := range len(b) {
			if _, err := Decode([]byte(b[:n])); !errors.Is(err, fault.ErrInvalid) {
				t.Errorf("%q cut to %d bytes: %v", b, n, err)
			}
		}
	}
	for b, r := range results2 {
		r.Format2, r.Revision, r.Changed = true, 9, 8
		if got, err := DecodeResult([]byte(b)); err != nil || !reflect.DeepEqual(got, r) || string(r.Encode()) != b {
			t.Errorf("%q decodes to %+v, %v; %+v encodes to %q", b, got, err, r, r.Encode())
		}
	}
	// A released replica refuses these, so a new one must.
	for _, b := range []string{"\x01\x0c\x09", "\x01\x0a\x00\x00\x00\x00", "\x01\x07\x00\x01\x09\x01a\x00\x00", "\x01\x07\x00\x00\x01\x06\x00\x00\x00\x00"} {
		if c, err := Decode([]byte(b)); !errors.Is(err, fault.ErrInvalid) {
			t.Errorf("%q decodes to %+v, %v", b, c, err)
		}
	}
}

func layoutAt(level topology.Level) command.Layout {
	service := *ranged
	service.SharedRing, service.Quota = 9, 1000
	return command.Layout{Service: &service, Limits: topology.Limits{Message: 1 << 20}, Level: level}
}

func TestPlanGoesByTheLevel(t *testing.T) {
	for b, c := range commands2 {
		if _, err := c.Plan(layoutAt(topology.Level1)); !errors.Is(err, fault.ErrInvalid) || !strings.Contains(err.Error(), "needs feature level 2") {
			t.Errorf("%+v: %v", c, err)
		}
		if _, err := PlanEncoded(layoutAt(topology.Level1), []byte(b)); !errors.Is(err, fault.ErrUnavailable) {
			t.Errorf("%q: %v", b, err)
		}
	}
	across := Command{Kind: Txn, Ops: []Op{{Kind: Put, Key: "a"}, {Kind: Put, Key: "z"}}}
	if _, err := across.Plan(layoutAt(topology.Level1)); err != nil || across.Encode()[0] != format1 || across.NeedsVotes() {
		t.Errorf("at level 1: %+v, %v", across, err)
	}
	unlimited := across
	if unlimited.Format2 = true; unlimited.NeedsVotes() {
		t.Error("a write that cannot be refused needs votes")
	}
	if _, err := across.Plan(layoutAt(topology.Level2)); err != nil || across.Encode()[0] != format2 || !across.NeedsVotes() {
		t.Errorf("at level 2: %+v, %v", across, err)
	}
	guarded := Command{Kind: Txn, Conditions: []Condition{{Test: Exists, Key: "z"}}, Ops: []Op{{Kind: Read, Key: "a"}}}
	if _, err := PlanEncoded(layoutAt(topology.Level2), guarded.Encode()); !errors.Is(err, fault.ErrInvalid) {
		t.Errorf("format 1 with conditions across partitions: %v", err)
	}
	if p, err := guarded.Plan(layoutAt(topology.Level2)); err != nil || p.ReadOnly {
		t.Errorf("format 2 with conditions across partitions: %+v, %v", p, err)
	}
}

func TestValidateFormat2(t *testing.T) {
	loop := Command{Kind: Txn}
	loop.Ops = []Op{{Kind: Txn, Txn: &loop}}
	nested, read := Op{Kind: Txn, Txn: &Command{}}, Op{Kind: Read, Key: "k"}
	for want, c := range map[string]Command{
		"500 txns within":        loop,
		"257 ranges":             {Kind: Txn, Ops: slices.Repeat([]Op{{Kind: Scan, Range: &Range{}}}, MaxRanges+1)},
		"10001 operations":       {Kind: Txn, Ops: []Op{read}, Else: slices.Repeat([]Op{read}, MaxOps)},
		"can neither add":        {Kind: Txn, Ops: []Op{nested, {Kind: Add, Key: "k"}}},
		"be all or nothing":      {Kind: Txn, Ops: []Op{nested}, AllOrNothing: true},
		"can only read":          {Kind: Txn, Revision: 1, Else: []Op{{Kind: Delete, Key: "k"}}},
		"else: operation 0: the": {Kind: Txn, Else: []Op{{Kind: Read}}},
		"6 is not a relation":    {Kind: Txn, Conditions: []Condition{{Test: NumberIs, Key: "k", Relation: 6}}},
		"takes no relation":      {Kind: Txn, Conditions: []Condition{{Test: Exists, Key: "k", Relation: NotEqual}}},
		"not both":               {Kind: Changes, Key: "k", Prefix: "p"},
		"revisions start at 1":   {Kind: Compact},
		"cannot be kept":         {Kind: Configure, Config: Config{HistoryTime: -1}},
	} {
		if err := c.Validate(topology.Limits{Message: 1 << 20}); !errors.Is(err, fault.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %.200v, want %q", err, want)
		}
	}
}

func TestOnlyReadsAndDeletesPassAFullDisk(t *testing.T) {
	put := Op{Kind: Put, Key: "k"}
	for _, c := range []Command{{Kind: DeleteRange}, {Kind: Compact}, {Kind: Configure}, {Kind: Txn, Ops: []Op{{Kind: DeleteRange}}}} {
		if c.Grows() {
			t.Errorf("%+v grows", c)
		}
	}
	for _, c := range []Command{{Kind: Txn, Else: []Op{put}}, {Kind: Txn, Ops: []Op{{Kind: Txn, Txn: &Command{Else: []Op{put}}}}}} {
		if !c.Grows() {
			t.Errorf("%+v does not grow", c)
		}
	}
}
