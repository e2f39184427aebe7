package mrpstore

import (
	"bytes"
	"fmt"
	"maps"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// A model is the store as a plain map. It learns a new key's version from the
// store, and checks only that the key never had it before.
type model struct {
	t       *testing.T
	rng     *rand.Rand
	store   *cluster
	entries map[string]storecmd.Entry
	highest map[string]uint64
}

func TestAgainstAMap(t *testing.T) {
	layouts := map[string]*topology.Service{
		"one":   hashed(1),
		"hash":  hashed(3),
		"range": {Range: true, Partitions: []topology.Partition{{}, {From: "a"}, {From: "b\xff"}}},
	}
	for name, layout := range layouts {
		t.Run(name, func(t *testing.T) {
			m := &model{t, rand.New(rand.NewPCG(1, uint64(len(name)))), newCluster(t, layout, 0), map[string]storecmd.Entry{}, map[string]uint64{}}
			// The twin gets the same commands, and is never saved or restored on the way.
			m.store.twin = newCluster(t, layout, 0)
			for range 20 {
				finish := m.store.saveInBackground()
				want := m.store.save()
				m.steps(150)
				if !slices.EqualFunc(finish(), want, bytes.Equal) {
					t.Fatal("later writes changed a snapshot")
				}
				m.store.restore(m.store.save())
			}
			m.steps(150)
			if !slices.EqualFunc(m.store.save(), m.store.twin.save(), bytes.Equal) {
				t.Fatal("equal states gave different snapshots")
			}
			var keys, size, want uint64
			for _, u := range m.store.do(storecmd.Command{Kind: storecmd.Usage}).Usage {
				keys, size = keys+u.Keys, size+u.Bytes
			}
			for _, e := range m.entries {
				want += uint64(len(e.Key) + len(e.Value) + storecmd.KeyOverhead)
			}
			if keys != uint64(len(m.entries)) || size != want {
				t.Errorf("usage is %d keys and %d bytes, want %d and %d", keys, size, len(m.entries), want)
			}
		})
	}
}

func (m *model) steps(n int) {
	for range n {
		switch n := m.rng.IntN(20); {
		case n == 0:
			m.scan()
		case n < 8:
			m.txn()
		default:
			m.single()
		}
	}
}

func (m *model) text(least, most int) string {
	b := make([]byte, least+m.rng.IntN(most-least+1))
	for i := range b {
		b[i] = "\x00abc\xff"[m.rng.IntN(5)]
	}
	return string(b)
}

// key is short, or differs from others around the bytes that items hold inline.
func (m *model) key() string {
	return strings.Repeat("b", []int{0, 0, 6, 14}[m.rng.IntN(4)]) + m.text(1, 4)
}

func (m *model) value() []byte {
	if m.rng.IntN(2) == 0 {
		return []byte(m.text(0, 40))
	}
	return strconv.AppendInt(nil, m.number(), 10)
}

func (m *model) number() int64 {
	return []int64{0, 1, -1, 77, math.MaxInt64, math.MinInt64}[m.rng.IntN(6)]
}

func (m *model) put(key string, value []byte, version uint64) {
	old, exists := m.entries[key]
	if exists && version != old.Version+1 || version <= m.highest[key] {
		m.t.Fatalf("%q got version %d after %d, and once had %d", key, version, old.Version, m.highest[key])
	}
	m.entries[key], m.highest[key] = storecmd.Entry{Key: key, Version: version, Value: value}, version
}

func (m *model) expect(what, got, want any) {
	m.t.Helper()
	if g, w := fmt.Sprint(got), fmt.Sprint(want); g != w {
		m.t.Fatalf("%+v:\n got %s\nwant %s", what, g, w)
	}
}

func (m *model) single() {
	c := storecmd.Command{Kind: storecmd.Read + storecmd.Kind(m.rng.IntN(5)), Key: m.key(), Value: m.value()}
	old, exists := m.entries[c.Key]
	if c.Kind != storecmd.Read && m.rng.IntN(3) == 0 {
		c.IfVersion = &[]uint64{0, old.Version, m.highest[c.Key], old.Version + 1}[m.rng.IntN(4)]
	}
	got := m.store.do(c)
	want := storecmd.Result{Kind: c.Kind}
	switch {
	case c.IfVersion != nil && *c.IfVersion != old.Version:
		want.Status = storecmd.Conflict
	case exists && c.Kind == storecmd.Insert:
		want.Status = storecmd.AlreadyExists
	case c.Kind == storecmd.Put || c.Kind == storecmd.Insert || exists && c.Kind == storecmd.Update:
		m.put(c.Key, c.Value, got.Version)
	case !exists:
		want.Status = storecmd.NotFound
	case c.Kind == storecmd.Read:
		want.Value = old.Value
	default:
		delete(m.entries, c.Key)
	}
	want.Version = m.entries[c.Key].Version
	m.expect(c, got, want)
}

func (m *model) txn() {
	c := storecmd.Command{Kind: storecmd.Txn}
	for range 1 + m.rng.IntN(5) {
		kind := []storecmd.Kind{storecmd.Read, storecmd.Put, storecmd.Delete, storecmd.Add}[m.rng.IntN(4)]
		c.Ops = append(c.Ops, storecmd.Op{Kind: kind, Key: m.text(1, 2), Value: m.value(), Delta: m.number()})
	}
	e, exists := m.entries[c.Ops[0].Key]
	cond := storecmd.Condition{
		Test: storecmd.VersionIs + storecmd.Test(m.rng.IntN(4)), Key: c.Ops[0].Key,
		Version: e.Version + m.rng.Uint64N(2), Value: [][]byte{e.Value, nil}[m.rng.IntN(2)],
	}
	if parts, _ := c.Partitions(m.store.layout); len(parts) == 1 && m.rng.IntN(2) == 0 {
		c.Conditions = []storecmd.Condition{cond}
		if !map[storecmd.Test]bool{
			storecmd.VersionIs: cond.Version == e.Version, storecmd.Exists: exists,
			storecmd.Absent: !exists, storecmd.ValueIs: exists && bytes.Equal(cond.Value, e.Value),
		}[cond.Test] {
			m.expect(c, m.store.do(c), storecmd.Result{Kind: c.Kind, Status: storecmd.Conflict})
			return
		}
	}
	got := m.store.do(c)
	m.expect(c, got.Status, storecmd.OK)
	for i, op := range c.Ops {
		want := m.perform(op, got.Outcomes[i].Version)
		want.Index, want.Version = i, m.entries[op.Key].Version
		m.expect(op, got.Outcomes[i], want)
	}
}

func (m *model) perform(op storecmd.Op, version uint64) (want storecmd.Outcome) {
	old, exists := m.entries[op.Key]
	n, isNumber := new(big.Int), true
	if exists {
		_, isNumber = n.SetString(string(old.Value), 10)
	}
	switch {
	case op.Kind == storecmd.Put:
		m.put(op.Key, op.Value, version)
	case op.Kind == storecmd.Add && !isNumber:
		want.Status = storecmd.NotNumber
	case op.Kind == storecmd.Add && !n.Add(n, big.NewInt(op.Delta)).IsInt64():
		want.Status = storecmd.Overflow
	case op.Kind == storecmd.Add:
		want.Value = []byte(n.String())
		m.put(op.Key, want.Value, version)
	case !exists:
		want.Status = storecmd.NotFound
	case op.Kind == storecmd.Read:
		want.Value = old.Value
	default:
		delete(m.entries, op.Key)
	}
	return want
}

// scan pages through a range, which must give all of it.
func (m *model) scan() {
	c := storecmd.Command{
		Kind: storecmd.Scan, From: m.text(0, 2), To: m.text(0, 2), Prefix: m.text(0, 1),
		Limit: m.rng.Uint32N(12), MaxBytes: m.rng.Uint32N(4) * m.rng.Uint32N(150),
	}
	var got, want []storecmd.Entry
	for _, key := range slices.Sorted(maps.Keys(m.entries)) {
		if key >= c.From && (c.To == "" || key <= c.To) && strings.HasPrefix(key, c.Prefix) {
			want = append(want, m.entries[key])
		}
	}
	for more := true; more; {
		page, size := m.store.do(c), 0
		for _, e := range page.Entries {
			size += len(e.Key) + len(e.Value) + storecmd.EntryOverhead
		}
		n := len(page.Entries)
		if n == 0 && len(want) > 0 || c.Limit > 0 && n > int(c.Limit) || n > 1 && size > c.Budget() {
			m.t.Fatalf("%+v gave a page of %d entries and %d bytes", c, n, size)
		}
		got, c.From, more = append(got, page.Entries...), page.Next, page.Next != ""
	}
	m.expect(c, got, want)
}
