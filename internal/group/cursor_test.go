package group

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/ring"
)

var testScheme = scheme{merge.Order{M: 3}, 0xC0FFEE}

func TestCursorBytesSortAsCursorsDo(t *testing.T) {
	r, s := rand.New(rand.NewPCG(1, 1)), testScheme
	random := func() cursor {
		return cursor{at: merge.Position{Slot: merge.Slot(250 + r.IntN(12)), Ring: topology.RingID(255 + r.IntN(3))}, seq: uint64(255 + r.IntN(3))}
	}
	for range 5000 {
		a, b := random(), random()
		if got, want := bytes.Compare(s.encode(nil, a), s.encode(nil, b)), s.compare(a, b); got != want {
			t.Fatalf("%+v and %+v compare as %d, and their bytes as %d", a, b, want, got)
		}
	}
}

func TestCursorFormatIsFrozen(t *testing.T) {
	const text = "AQAAAAAAAAFNAAAAAgAAAAEAAAAAAAAATQDA_-4BBQADANAPYptdIA"
	c := cursor{merge.Position{Slot: 1000, Ring: 2}, 77, []note{{1, 5, 0, 0}, {3, 0, 2000, 0}}, 0}
	if got := testScheme.format(c); got != text {
		t.Errorf("got %s", got)
	}
	if got, err := testScheme.parse(text); err != nil || !reflect.DeepEqual(got, c) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestARewoundCursorKeepsItsCountAndItsPlaceInsideABatch(t *testing.T) {
	c := cursor{merge.Position{Slot: 1000, Ring: 2}, 77, []note{{1, 5, 0, 0}, {3, 0, 2000, 8}}, 3}
	b := testScheme.encode(nil, c)
	if got, err := testScheme.decode(b); err != nil || !reflect.DeepEqual(got, c) || paxos.Rewinds(b) != 3 {
		t.Errorf("got %+v with %d rewinds, %v", got, paxos.Rewinds(b), err)
	}
}

func TestAForkInOneRingPassesOverNothingInAnother(t *testing.T) {
	c := testScheme.join(map[topology.RingID]cursor{1: {at: merge.Position{Slot: 900, Ring: 1}, seq: wholeBatch}, 2: {seq: wholeBatch}})
	c = testScheme.pastGap(c, &ring.GapError{Ring: 1, Fork: paxos.Fork{History: 1, First: 600}})
	if one, two := testScheme.through(c, 1), testScheme.through(c, 2); one != 600 || two != 0 {
		t.Errorf("the cursor has passed slots %d and %d", one, two)
	}
}

func withNotes(n int) (c cursor) {
	for i := range n {
		c.notes = append(c.notes, note{ring: topology.RingID(i + 1), history: 1})
	}
	return c
}

func TestLongCursorsCountTowardsAPage(t *testing.T) {
	e := paxos.Entry{Header: paxos.Header{Seq: 1000}, Verdicts: []paxos.Verdict{{Outcome: paxos.Ordered, Seq: 1}}}
	e.Body = wire.AppendBytes(wire.AppendUint([]byte{byte(paxos.Deliver), 0, 0}, e.Seq), make([]byte, e.Seq)) // one run of empty messages
	p, size := Pager{scheme: testScheme, at: withNotes(1024), messages: MaxBatchMessages, bytes: 1 << 20}, 0
	p.Add(merge.Position{Slot: 1, Ring: 1}, &e)
	for _, m := range p.page.Messages {
		size += len(m.Cursor)
	}
	if size == 0 || size > 1<<20 {
		t.Errorf("a page of 1 MiB has %d bytes of cursors", size)
	}
}

func TestABadCursorIsRefusedWithItsCause(t *testing.T) {
	good := testScheme.format(cursor{})
	for text, cause := range map[string]string{
		"not a cursor!":    "not one that mrpd issued",
		good[:len(good)-4]: "cut short",
		scheme{testScheme.order, 1}.format(cursor{}):         "another cluster",
		ring.CursorText.EncodeToString(wire.Seal([]byte{2})): "newer version",
		testScheme.format(withNotes(1025)):                   "more than 1024 groups",
	} {
		if _, err := testScheme.parse(text); !errors.Is(err, fault.ErrInvalid) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%.80q: got %v, want %q", text, err, cause)
		}
	}
}

func FuzzCursor(f *testing.F) {
	seed := testScheme.encode(nil, cursor{merge.Position{Slot: 9, Ring: 1}, 2, []note{{1, 5, 90, 0}}, 0})
	f.Add(seed[:len(seed)-4])
	f.Fuzz(func(t *testing.T, b []byte) {
		c, err := testScheme.decode(wire.Seal(b))
		if err != nil {
			return
		}
		if again, err := testScheme.parse(testScheme.format(c)); err != nil || testScheme.compare(c, again) != 0 {
			t.Fatalf("%+v became %+v, %v", c, again, err)
		}
	})
}
