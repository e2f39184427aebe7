package mrpstore

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/services"
)

// A handover is a copy of keys between two stores of one partition each.
type handover struct {
	testing.TB
	from, to *ordered
	keys     services.Keys
	next     []byte
	sent     int
}

func newHandover(t testing.TB, quota int64) *handover {
	all := services.Keys{Has: func(string) bool { return true }}
	return &handover{TB: t, from: newOrdered(t, hashed(1), 0), to: newOrdered(t, hashed(1), quota), keys: all}
}

func (h *handover) export(limit int) services.Part {
	part := must(h.from.machine(0).Export(h.keys, h.next, limit, false))
	if len(part.Data) > limit+200 {
		h.Fatalf("a part of %d bytes, for a limit of %d", len(part.Data), limit)
	}
	return part
}

// send copies one part, and reports whether that has caught up.
func (h *handover) send(limit int) bool {
	part := h.export(limit)
	if refusal := must(h.to.machine(0).Import(h.keys, part.Data)); refusal != "" || part.Restart {
		h.Fatalf("refusal %q, restart %v", refusal, part.Restart)
	}
	h.next, h.sent = part.Next, h.sent+len(part.Data)
	return part.CaughtUp
}

func (h *handover) finish(limit int) {
	for !h.send(limit) {
		continue
	}
	h.to.stamp = h.from.stamp
	must(0, h.to.machine(0).Adopt(h.keys))
	must(0, h.from.machine(0).Forget(h.keys))
}

func numbered(i int) string { return fmt.Sprintf("user/%015d", i) }

func TestACopyUnderLoadSendsEachValueOnce(t *testing.T) {
	const keys, size, limit = 2000, 200, 16 << 10
	h, rng, values := newHandover(t, 0), rand.New(rand.NewPCG(4, 4)), keys
	for i := range keys {
		h.from.do(put(numbered(i), size))
	}
	h.from.do(storecmd.Command{Kind: storecmd.Configure, Config: storecmd.Config{HistoryTime: time.Hour}})
	h.from.do(storecmd.Command{Kind: storecmd.Compact, Revision: h.from.stamp.Revision / 2})
	for !h.send(limit) {
		for range 20 {
			h.from.do(put(numbered(rng.IntN(keys)), size))
			values++
		}
	}
	if least := values * (len(numbered(0)) + size); h.sent < least || h.sent > least*11/10 {
		t.Errorf("sent %d bytes for %d of keys and values", h.sent, least)
	}
	if measured, _, _ := h.from.machine(0).Measure(h.keys, 0); measured < int64(h.sent)*9/10 || measured > int64(h.sent)*11/10 {
		t.Errorf("measured %d bytes, and sent %d", measured, h.sent)
	}
	h.from.do(put("last", size))
	if final := h.export(limit); !final.CaughtUp || len(final.Data) > 2*size {
		t.Errorf("the final part has %d bytes; caught up: %v", len(final.Data), final.CaughtUp)
	}
}

func TestMeasureSplitsARange(t *testing.T) {
	h := newHandover(t, 0)
	for i := range 3 * maxSamples {
		h.from.do(put(numbered(i), 100))
	}
	keys := services.Keys{From: numbered(1000), To: numbered(11000)}
	keys.Has = storecmd.Span{From: keys.From, End: keys.To}.Has
	all, split, _ := h.from.machine(0).Measure(keys, 1<<30)
	if all < 10000*120 || all > 10000*140 || split != "" {
		t.Errorf("%d bytes, split at %q", all, split)
	}
	if _, split, _ = h.from.machine(0).Measure(keys, all/4); split < numbered(3400) || split > numbered(3600) {
		t.Errorf("a quarter ends at %q", split)
	}
	if _, split, _ = h.from.machine(0).Measure(keys, 1); split <= keys.From {
		t.Errorf("the least step ends at %q, and so has no keys", split)
	}
}

func TestAPartIsBoundedInWorkAndBytes(t *testing.T) {
	h := newHandover(t, 0)
	h.keys.Has = func(key string) bool { return key == "z" }
	for i := range maxExamined + 1 {
		h.from.cluster.do(put(numbered(i), 0))
	}
	h.from.do(put("z", 1<<20))
	h.from.do(storecmd.Command{Kind: storecmd.Put, Key: "z", Value: []byte("small")})
	for !h.send(64<<10) && h.sent < 1<<20 {
		continue
	}
	if h.to.machine(0).staged.complete {
		t.Error("a part went through all the keys")
	}
	h.finish(64 << 10)
	if old := h.to.do(storecmd.Command{Kind: storecmd.Read, Key: "z", Revision: h.to.stamp.Revision - 1}); len(old.Value) != 1<<20 {
		t.Errorf("the old value has %d bytes: %v", len(old.Value), old.Status)
	}
}

func TestAKeyMayChangeHalfwayThroughItsRecord(t *testing.T) {
	h, value := newHandover(t, 0), bytes.Repeat([]byte("old"), 100)
	h.from.cluster.do(storecmd.Command{Kind: storecmd.Put, Key: "a", Value: value}) // with no history
	h.send(100)
	h.from.do(put("a", len(value)))
	h.finish(100)
	if old := h.to.do(storecmd.Command{Kind: storecmd.Read, Key: "a", Revision: firstRevision}); !bytes.Equal(old.Value, value) {
		t.Errorf("the old value is %q: %v", old.Value, old.Status)
	}
}

func TestVersionsDoNotRepeatAfterAMove(t *testing.T) {
	h := newHandover(t, 0)
	for _, key := range []string{"before", "during", "before", "during"} {
		h.from.do(put(key, 1))
	}
	h.from.do(storecmd.Command{Kind: storecmd.Delete, Key: "before"})
	h.from.do(put("other", 1))
	h.from.do(storecmd.Command{Kind: storecmd.Compact, Revision: h.from.stamp.Revision})
	h.send(1 << 20)
	h.from.do(storecmd.Command{Kind: storecmd.Delete, Key: "during"})
	h.finish(1 << 20)
	for _, key := range []string{"before", "during"} {
		if version := h.to.do(put(key, 1)).Version; version != 3 {
			t.Errorf("the key deleted %s the copy came back with version %d", key, version)
		}
	}
}

func TestImportKeepsToTheQuota(t *testing.T) {
	h := newHandover(t, 1000)
	h.to.do(put("own", 300))
	h.from.do(put("a", 300))
	h.send(1 << 20)
	h.from.do(put("b", 300))
	before := h.to.save()[0]
	if refusal := must(h.to.machine(0).Import(h.keys, h.export(1<<20).Data)); !strings.Contains(refusal, "quota is 1000") {
		t.Errorf("the refusal is %q", refusal)
	}
	if !bytes.Equal(before, h.to.save()[0]) {
		t.Error("a refused part changed the state")
	}
	h.from.do(storecmd.Command{Kind: storecmd.Delete, Key: "a"})
	h.finish(5) // on its way the copy has both keys
}

func TestACopyRestartsIfItHasMissedTheEndOfALease(t *testing.T) {
	h := newHandover(t, 0)
	h.keys.First = true
	h.send(1 << 20)
	for id := range uint64(maxEnded + 1) {
		if id == maxEnded && h.export(100).Restart {
			t.Fatal("it restarts too soon")
		}
		h.from.machine(0).table.leases.remove(storecmd.Lease{ID: id + 1})
	}
	if !h.export(100).Restart {
		t.Error("it goes on")
	}
}

func TestAnUnfinishedCopyIsNotAdopted(t *testing.T) {
	h := newHandover(t, 0)
	h.from.do(put("a", 100))
	for range 2 {
		if h.to.machine(0).Adopt(h.keys) == nil {
			t.Fatal("it was")
		}
		h.send(10)
	}
}

func TestLongHistoriesMerge(t *testing.T) {
	h := newHandover(t, 0)
	h.from.do(storecmd.Command{Kind: storecmd.Configure, Config: storecmd.Config{HistoryTime: time.Hour}})
	for i := range 5 * chunkLen {
		h.from.do(put(numbered(i%100), 1))
	}
	h.from.do(storecmd.Command{Kind: storecmd.Compact, Revision: 100})
	all := storecmd.Command{After: 100, Previous: true}
	want, _ := h.from.changes(0, all)
	for _, last := range []string{"7", "9"} { // some go, and then all come back
		h.next, h.keys.Has = nil, func(key string) bool { return key[len(key)-1:] <= last }
		h.finish(1 << 20)
		h.from, h.to = h.to, h.from
	}
	if got, _ := h.from.changes(0, all); len(want) < 4*chunkLen || !slices.Equal(describeChanges(got), describeChanges(want)) {
		t.Errorf("%d changes became %d, or others", len(want), len(got))
	}
}

func TestForgetFreesMemory(t *testing.T) {
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	h := newHandover(t, 0)
	h.keys.Has = func(key string) bool { return !strings.HasSuffix(key, "00") }
	empty := heap()
	for i := range 4000 {
		h.from.do(put(numbered(i%2000), 4<<10))
	}
	full := heap() - empty
	must(0, h.from.machine(0).Forget(h.keys))
	if left := heap() - empty; left > full/10 {
		t.Errorf("%d of %d bytes are left, for a hundredth of the keys", left, full)
	}
	runtime.KeepAlive(h)
}

// Whatever Import takes must leave a state that can be saved, restored and read.
func FuzzImport(f *testing.F) {
	source, _ := sampleWithHistory(f)
	must(source.machine(0).Apply((&storecmd.LeaseCommand{Kind: storecmd.LeaseGrant, TTL: time.Minute}).Encode()))
	keys := services.Keys{Has: func(string) bool { return true }, First: true}
	part := must(source.machine(0).Export(keys, nil, 1<<20, true)).Data
	for i := 1; i < len(part); i++ {
		f.Add(part[:i])
		for _, b := range []byte{0, part[i] + 1, 0xff} {
			f.Add(append(append(bytes.Clone(part[:i]), b), part[i+1:]...))
		}
	}
	f.Fuzz(func(t *testing.T, part []byte) {
		o := newOrdered(t, hashed(1), 0)
		if refusal, err := o.machine(0).Import(keys, part); refusal != "" || err != nil {
			if o.machine(0).staged != nil {
				t.Fatal("a refused part was staged")
			}
			return
		}
		o.restore(o.save())
		if o.machine(0).Adopt(keys) == nil {
			o.restore(o.save())
			o.do(storecmd.Command{Kind: storecmd.Scan, Revision: o.machine(0).table.oldest()})
		}
	})
}

// BenchmarkSwitch takes 1/128 of the keys from a hashed partition with a million, and as many
// changes, and gives them back. It times that partition alone.
func BenchmarkSwitch(b *testing.B) {
	h, owners := newHandover(b, 0), ownership.ByHash(1)
	h.from.do(storecmd.Command{Kind: storecmd.Configure, Config: storecmd.Config{HistoryTime: 1000 * time.Hour}})
	for _, i := range rand.Perm(1 << 20) {
		h.from.do(put(numbered(i), 100))
	}
	part := owners.Shorten(ownership.Part{}, 1.0/128)
	h.keys.Has, h.keys.MayHave = owners.Filter(part), owners.TagFilter(part)
	var adopt, forget time.Duration
	timed := func(total *time.Duration, f func(services.Keys) error) {
		start := time.Now()
		must(0, f(h.keys))
		*total += time.Since(start)
	}
	for b.Loop() {
		for _, totals := range [][2]*time.Duration{{new(time.Duration), &forget}, {&adopt, new(time.Duration)}} {
			for h.next = nil; !h.send(1 << 20); {
				continue
			}
			timed(totals[0], h.to.machine(0).Adopt)
			timed(totals[1], h.from.machine(0).Forget)
			h.from, h.to = h.to, h.from
		}
	}
	b.ReportMetric(adopt.Seconds()*1e3/float64(b.N), "ms/adopt")
	b.ReportMetric(forget.Seconds()*1e3/float64(b.N), "ms/forget")
}
