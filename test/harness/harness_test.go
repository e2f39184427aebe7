package harness

import (
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/client"
)

// Each case plants one fault in a correct run, which the checker must name.
func TestCheckerCatchesFaults(t *testing.T) {
	type run struct {
		senders        []history
		order, reading []delivery
	}
	for name, c := range map[string]struct {
		plant func(*run)
		want  string
	}{
		"none":              {func(*run) {}, ""},
		"acks out of order": {func(r *run) { r.senders[0].seqs = []uint64{3, 1} }, "reordered"},
		"one seq for two":   {func(r *run) { r.senders[1].seqs[0] = 1 }, "repeated or moved"},
		"gap":               {func(r *run) { r.order = r.order[1:] }, "not dense"},
		"last lost":         {func(r *run) { r.order = r.order[:3] }, "lost"},
		"repeat":            {func(r *run) { r.order = append(r.order, delivery{1, 4, messageID{0, 1}}) }, "repeated or moved"},
		"wrong group":       {func(r *run) { r.order[1].id = messageID{0, 0} }, "repeated or moved"},
		"invented":          {func(r *run) { r.order[0].id.n = 9 }, "never sent"},
		"another merge":     {func(r *run) { r.reading[0], r.reading[1] = r.reading[1], r.reading[0] }, "disagreement"},
		"short reading":     {func(r *run) { r.reading = r.reading[:3] }, "lost"},
		"long reading":      {func(r *run) { r.reading = append(r.reading, r.reading[3]) }, "extra"},
	} {
		t.Run(name, func(t *testing.T) {
			groups := []uint32{1, 2}
			r := run{
				senders: []history{{1, []uint64{1, 3}}, {1, []uint64{2}}, {2, []uint64{1}}},
				order:   []delivery{{1, 1, messageID{0, 0}}, {2, 1, messageID{2, 0}}, {1, 2, messageID{1, 0}}, {1, 3, messageID{0, 1}}},
			}
			r.reading = slices.Clone(r.order)
			c.plant(&r)
			checker, err := newChecker(r.senders, groups, r.order)
			if err == nil {
				err = checker.check(groups, r.reading)
			}
			if (err == nil) != (c.want == "") || err != nil && !strings.HasPrefix(err.Error(), c.want) {
				t.Fatalf("got %v, want %q", err, c.want)
			}
		})
	}
}

func TestDamagedPayloadIsRefused(t *testing.T) {
	id := messageID{3, 5}
	good := id.payload()
	if d, err := parse(client.Message{Data: good}); err != nil || d.id != id {
		t.Fatalf("got %v, %v; want %v", d.id, err, id)
	}
	for _, data := range [][]byte{nil, good[:len(good)-1], append(slices.Clone(good[:len(good)-1]), 0xff)} {
		if _, err := parse(client.Message{Data: data}); err == nil {
			t.Errorf("%q was accepted", data)
		}
	}
}

func TestBlocksOfPortsDoNotOverlap(t *testing.T) {
	var firsts []int
	for range 25 { // so many that picking at random would collide
		p, err := ReservePorts()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(p.Release)
		if slices.ContainsFunc(firsts, func(first int) bool { return max(first-p.First, p.First-first) <= BlockSize }) {
			t.Fatalf("the block at %d overlaps one of %v", p.First, firsts)
		}
		firsts = append(firsts, p.First)
	}
}
