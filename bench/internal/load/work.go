package load

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
)

// noise is what payloads are cut from. It is the same for every system, and longer
// than a compressor looks back.
var noise = sync.OnceValue(func() []byte {
	data := make([]byte, 32<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // never fails
	return data
})

// A payload is an offset in the noise, so that it can be recalled in four bytes.
type payload int32

func newPayload(size int) payload { return payload(rand.N(len(noise()) - size)) }

func (p payload) bytes(size int) []byte { return noise()[p : int(p)+size : int(p)+size] }

// A Work is one kind of request, with the memory to check its outcome.
type Work struct {
	Op Op
	// Check, called once the load has stopped, fails unless the system holds what it
	// acknowledged. It returns the share that retention had left to be read back.
	Check func(context.Context) (share float64, err error)
}

// A Place is where a message was put: in which of a system's logs, and at what number.
type Place struct {
	Log int
	Seq uint64
}

// A Stream is a multicast group, some logs or a JetStream stream.
type Stream interface {
	Append(ctx context.Context, caller int, data []byte) (Place, error)
	// Replay visits every message that is kept.
	Replay(ctx context.Context, visit func(Place, []byte)) error
}

type receipt struct {
	Place
	payload payload
	found   bool
}

func (r receipt) compare(p Place) int {
	return cmp.Or(cmp.Compare(r.Log, p.Log), cmp.Compare(r.Seq, p.Seq))
}

// Appends appends payloads to a stream that retains keep bytes, or all if that is 0.
func Appends(s Stream, callers, size int, keep int64) Work {
	noise()
	receipts := make([][]receipt, callers)
	return Work{
		Op: func(ctx context.Context, caller int) error {
			p := newPayload(size)
			at, err := s.Append(ctx, caller, p.bytes(size))
			if err == nil {
				receipts[caller] = append(receipts[caller], receipt{Place: at, payload: p})
			}
			return err
		},
		Check: func(ctx context.Context) (float64, error) {
			return checkStream(ctx, s, slices.Concat(receipts...), size, keep)
		},
	}
}

func checkStream(ctx context.Context, s Stream, acked []receipt, size int, keep int64) (float64, error) {
	slices.SortFunc(acked, func(a, b receipt) int { return a.compare(b.Place) })
	for i := 1; i < len(acked); i++ {
		if acked[i].Place == acked[i-1].Place {
			return 0, fmt.Errorf("two messages were acknowledged as %+v", acked[i].Place)
		}
	}
	var wrong error
	found := 0
	err := s.Replay(ctx, func(at Place, data []byte) {
		i, ok := slices.BinarySearchFunc(acked, at, receipt.compare)
		switch {
		case !ok || wrong != nil: // an earlier run's, or one whose request failed
		case acked[i].found:
			wrong = fmt.Errorf("message %+v is delivered twice", at)
		case !bytes.Equal(data, acked[i].payload.bytes(size)):
			wrong = fmt.Errorf("message %+v is not the one acknowledged", at)
		default:
			acked[i].found = true
			found++
		}
	})
	if err := cmp.Or(err, wrong); err != nil {
		return 0, err
	}
	// Systems count their overheads against retention, and trim in steps. Half is
	// what all of them must still have.
	for i, r := range acked {
		if newer := int64(len(acked)-i) * int64(size); !r.found && (keep == 0 || newer <= keep/2) {
			return 0, fmt.Errorf("message %+v was acknowledged and is missing", r.Place)
		}
	}
	return float64(found) / float64(max(len(acked), 1)), nil
}

// A Store is a linearizable ordered map.
type Store interface {
	Put(ctx context.Context, caller int, key string, value []byte) error
	// Get fails if the key is absent.
	Get(ctx context.Context, caller int, key string) ([]byte, error)
	// Scan visits up to limit keys, both ends included. An empty to is no end, and a
	// limit of 0 is no limit.
	Scan(ctx context.Context, caller int, from, to string, limit int, visit func(key string, value []byte)) error
}

// A Table is some keys of a store, and what each must hold.
type Table struct {
	store Store
	size  int
	cells []cell
}

type cell struct {
	key     string
	written bool
	value   payload
	doubts  []payload // of puts that failed, and may take effect at any time
}

// NewTable returns a Table of n keys that start with prefix. It writes nothing.
func NewTable(s Store, prefix string, n, size int) *Table {
	noise()
	t := &Table{store: s, size: size, cells: make([]cell, n)}
	for i := range t.cells {
		t.cells[i].key = fmt.Sprintf("%s%09d", prefix, i)
	}
	return t
}

func (t *Table) put(ctx context.Context, caller, i int) error {
	c, p := &t.cells[i], newPayload(t.size)
	err := t.store.Put(ctx, caller, c.key, p.bytes(t.size))
	c.note(p, err)
	return err
}

// note records how a write ended.
func (c *cell) note(p payload, err error) {
	if err != nil {
		c.doubts = append(c.doubts, p)
		return
	}
	c.written, c.value = true, p
}

func (t *Table) find(key string) (i int, found bool) {
	return slices.BinarySearchFunc(t.cells, key, func(c cell, key string) int { return cmp.Compare(c.key, key) })
}

func (t *Table) holds(c *cell, value []byte) bool {
	is := func(p payload) bool { return bytes.Equal(value, p.bytes(t.size)) }
	return c.written && is(c.value) || slices.ContainsFunc(c.doubts, is)
}

// fillers is how many callers write what a Work needs before it starts.
const fillers = 512

// Fill writes every key.
func (t *Table) Fill(ctx context.Context) error { return Each(ctx, fillers, len(t.cells), t.put) }

// Puts overwrites keys at random. No two callers share a key, so the last value
// of each is known. There must be at least as many keys as callers.
func (t *Table) Puts(callers int) Work {
	return Work{Check: t.Check, Op: func(ctx context.Context, caller int) error {
		return t.put(ctx, caller, rand.N(len(t.cells)/callers)*callers+caller)
	}}
}

// Gets reads the keys of a filled Table at random. One wrong value fails the check.
func (t *Table) Gets() Work {
	v := new(verdict)
	return Work{
		Op: func(ctx context.Context, caller int) error {
			c := &t.cells[rand.N(len(t.cells))]
			value, err := t.store.Get(ctx, caller, c.key)
			if err == nil && !t.holds(c, value) {
				err = v.fail("a get of %s returned a value that it was not given", c.key)
			}
			return err
		},
		Check: v.check,
	}
}

// Check fails unless each key holds the last value that was acknowledged for it.
func (t *Table) Check(ctx context.Context) (float64, error) {
	good := make([]bool, len(t.cells))
	err := t.store.Scan(ctx, 0, t.cells[0].key, t.cells[len(t.cells)-1].key, 0, func(key string, value []byte) {
		if i, ok := t.find(key); ok {
			good[i] = t.holds(&t.cells[i], value)
		}
	})
	if err != nil {
		return 0, err
	}
	for i, c := range t.cells {
		if c.written && !good[i] {
			return 0, fmt.Errorf("key %s lacks the value that was acknowledged last", c.key)
		}
	}
	return 1, nil
}
