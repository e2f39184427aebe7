package dlog

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/services"
)

func TestRefusals(t *testing.T) {
	r := newReplica(t, tiny)
	before := r.checkpoint()
	add, trim, foreign := at(logcmd.Append, "a", 0), at(logcmd.Trim, "a", 0), at(logcmd.Append, "z", 0)
	for i, got := range [][]byte{
		must(r.Apply(nil)), must(r.Apply(foreign.Encode())),
		must(r.Query(add.Encode())), must(r.Query(trim.Encode())), must(r.Query([]byte{2})),
	} {
		if status := must(logcmd.DecodeResult(got)).Status; status != logcmd.Invalid {
			t.Errorf("case %d: %v", i, status)
		}
	}
	if _, err := r.Apply([]byte{2}); !errors.Is(err, wire.ErrNewerFormat) {
		t.Errorf("a newer command: %v", err)
	}
	r.expect(logcmd.OK, trim)
	r.expect(logcmd.PastEnd, at(logcmd.Trim, "a", 1))
	if !r.checkpoint().equal(before) {
		t.Error("the state changed")
	}
}

func TestANewerSnapshotStopsTheReplica(t *testing.T) {
	if err := newReplica(t, tiny).restart([]byte{snapshotVersion + 1}); !errors.Is(err, wire.ErrNewerFormat) {
		t.Errorf("got %v", err)
	}
}

func TestBoundOnLogs(t *testing.T) {
	sz := tiny
	sz.logs = 2
	r := newReplica(t, sz)
	r.add(nil, "a")
	for _, kind := range []logcmd.Kind{logcmd.Usage, logcmd.Append} {
		r.expect(logcmd.Full, logcmd.Command{Kind: kind, Logs: []string{"a", "b", "c"}})
		r.expect(logcmd.OK, logcmd.Command{Kind: kind, Logs: []string{"a", "b"}})
	}
	across := logcmd.Command{Kind: logcmd.Usage, Logs: []string{"c", "z"}}
	r.expect(logcmd.Full, across)
	r.add(nil, across.Logs...)
	r.add(nil, "a", "c")
	if end, logs := r.expect(logcmd.OK, at(logcmd.Info, "a", 0)).End, r.expect(logcmd.OK, across).Logs; end != 3 || logs != 3 {
		t.Errorf("log a ends at %d, among %d logs", end, logs)
	}
}

func TestTrimFreesTheDiskBesideAnUntrimmedLog(t *testing.T) {
	const entries = 2000
	r := newReplica(t, sizes{segment: 64 << 10, slack: 2 << 10, work: 256 << 10, logs: 9})
	for i := range entries {
		r.add(make([]byte, 1000), "busy")
		r.add(fmt.Append(nil, i), "quiet")
	}
	snapshot := must(r.Snapshot())
	pinned := save(snapshot)
	filesBefore, before := r.disk()
	if commands := r.trimAll("busy", entries); commands < 4 {
		t.Errorf("%d commands rewrote %d bytes", commands, before)
	}
	r.verify(pinned)
	snapshot.Release()
	snapshot.Release()
	if files, after := r.disk(); after > before/15 || files > filesBefore/3 {
		t.Errorf("%d files of %d bytes became %d of %d", filesBefore, before, files, after)
	}
	values := r.expect(logcmd.OK, at(logcmd.Range, "quiet", 0)).Values
	for i := range entries {
		if string(values[i]) != fmt.Sprint(i) {
			t.Fatalf("position %d holds %q", i, values[i])
		}
	}
	r.trimAll("quiet", entries)
	if _, size := r.disk(); size > r.sizes.slack {
		t.Errorf("empty logs take %d bytes", size)
	}
}

func TestQueueLeavesFewFiles(t *testing.T) {
	r := newReplica(t, sizes{segment: 64 << 10, slack: 2 << 10, work: 256 << 10, logs: 9})
	for i := range uint64(500) {
		r.add(make([]byte, 3000), "queue")
		r.add(nil, "audit")
		r.trimAll("queue", i+1)
	}
	if files, size := r.disk(); files > 10 || size > 100<<10 {
		t.Errorf("%d files hold %d bytes", files, size)
	}
}

func TestTrimmingALongLogCopiesLittle(t *testing.T) {
	r := newReplica(t, tiny)
	for i := range uint64(1000) {
		r.add(make([]byte, 50), "a")
		r.trimAll("a", max(i, 200)-200)
		if seg := r.storage.segments[0]; seg.generation > 2 {
			t.Fatalf("%s was rewritten over and over", seg.name())
		}
	}
}

func TestRestoreDiscardsWhatIsLater(t *testing.T) {
	r := newReplica(t, tiny)
	r.add([]byte("kept"), "a")
	held := must(r.Snapshot())
	early := save(held)
	for range 100 {
		r.add([]byte("lost"), "a", "b")
	}
	r.trimAll("a", 101)
	check(os.MkdirAll(filepath.Join(r.place.Dir, "stray", "folder"), 0o700))
	check(r.restart(early.state))
	held.Release() // of a closed machine, so it must delete nothing
	if files, size := r.disk(); files != 1 || size != early.files[0].Size || !r.checkpoint().equal(early) {
		t.Errorf("%d files of %d bytes are left", files, size)
	}
	check(r.restart(nil))
	if files, _ := r.disk(); files != 0 {
		t.Errorf("an empty start left %d files", files)
	}
}

func TestWhatIsSyncedWhen(t *testing.T) {
	for _, sync := range []bool{false, true} {
		r := newReplica(t, tiny)
		r.options.Sync = sync
		check(r.restart(nil))
		for range 50 {
			r.add(make([]byte, 50), "a", "b")
		}
		r.trimAll("a", 20)
		check(r.Flush())
		expect := func(want bool) {
			for _, seg := range r.storage.segments {
				if synced := seg.file.synced.Load() == seg.size; synced != want {
					t.Errorf("with Sync %v, %s synced is %v", sync, seg.name(), synced)
				}
			}
		}
		expect(sync)
		r.checkpoint()
		expect(true)
	}
}

// Each kind of damage, anywhere, must give an error or the right answer: for
// reads the entries, and for trims the same state as an undamaged replica's.
func TestDamageIsNeverServed(t *testing.T) {
	r := newReplica(t, sizes{segment: 300, slack: 64, work: 1 << 20, logs: 9})
	for i := range 14 {
		r.add(fmt.Append(nil, "value ", i), "a", "b")
	}
	r.add(nil, "a")
	start := r.checkpoint()
	contents := map[string][]byte{}
	for _, f := range start.files {
		path := filepath.Join(r.place.Dir, f.Name)
		contents[path] = must(os.ReadFile(path))
	}
	outcome := func() (string, error) {
		if err := r.restart(start.state); err != nil {
			return "", err
		}
		var seen []any
		for _, c := range []logcmd.Command{
			at(logcmd.Read, "a", 4), at(logcmd.Trim, "b", 4), at(logcmd.Range, "b", 4), at(logcmd.Trim, "b", 14), at(logcmd.Range, "a", 0),
		} {
			result, err := r.try(c)
			if err != nil {
				return "", err
			}
			seen = append(seen, result)
		}
		for _, seg := range r.storage.segments {
			seen = append(seen, seg.name(), seg.checksum, seg.live)
		}
		return fmt.Sprint(seen), nil
	}
	want := must(outcome())

	tried, noticed := 0, 0
	try := func(path string, damaged []byte) {
		for p, b := range contents {
			check(errors.Join(os.RemoveAll(p), os.WriteFile(p, b, 0o600)))
		}
		if check(os.Remove(path)); damaged != nil {
			check(os.WriteFile(path, damaged, 0o600))
		}
		got, err := outcome()
		if tried++; err != nil {
			noticed++
		} else if got != want {
			t.Fatalf("damage to %s gave\n%s\nnot\n%s", path, got, want)
		}
	}
	for path, b := range contents {
		try(path, nil)
		try(path, b[:len(b)-1])
		try(path, make([]byte, len(b)))
		for i := 0; i < len(b); i += 3 {
			flipped := slices.Clone(b)
			flipped[i] ^= 1 << (i % 8)
			try(path, flipped)
		}
	}
	if noticed < tried*9/10 {
		t.Errorf("only %d of %d faults were noticed", noticed, tried)
	}
}

func TestCacheHoldsTheLastBytes(t *testing.T) {
	c := cache{limit: 2*chunkBytes + 77}
	rng := rand.NewChaCha8([32]byte{})
	var stream []byte
	for _, n := range []int64{1, chunkBytes - 1, 5, chunkBytes, 100, 3 * c.limit, 9} {
		b := make([]byte, n)
		must(rng.Read(b))
		c.add(b)
		stream = append(stream, b...)
		oldest := max(0, c.end-c.limit)
		got := make([]byte, c.end-oldest)
		if !c.read(got, oldest) || !bytes.Equal(got, stream[oldest:]) || c.read(got, oldest-1) {
			t.Fatalf("after %d bytes the cache is wrong", c.end)
		}
		if size := int64(len(slices.Concat(c.chunks...))); size > min(c.limit, c.end+chunkBytes) {
			t.Fatalf("after %d bytes the cache takes %d", c.end, size)
		}
	}
}

func TestRecentEntriesComeFromTheCache(t *testing.T) {
	r := newReplica(t, tiny)
	r.options.Cache = 0
	check(r.restart(nil))
	r.add([]byte("recent"), "a")
	check(os.Truncate(filepath.Join(r.place.Dir, r.checkpoint().files[0].Name), 0))
	if got := r.expect(logcmd.OK, at(logcmd.Read, "a", 0)).Values[0]; string(got) != "recent" {
		t.Errorf("got %q", got)
	}
}

func heap() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestTenThousandLogsInFlatMemory(t *testing.T) {
	const logs = 10_000
	r := newReplica(t, sizes{segment: 256 << 10, slack: 16 << 10, work: 2 << 20, logs: logs})
	var names []string
	for i := range logs {
		names = append(names, fmt.Sprint("log", i))
	}
	rounds := 0
	heapAfter := func(n int) int64 {
		for ; rounds < n; rounds++ {
			for some := range slices.Chunk(names, 100) {
				r.add(fmt.Append(nil, some[0], " ", rounds), some...)
			}
		}
		check(r.storage.seal())
		return heap()
	}
	// Both lengths are powers of two, so that the logs' trails are equally long.
	if early, late := heapAfter(4), heapAfter(16); late-early > 256<<10 {
		t.Errorf("120,000 more entries took %d more bytes", late-early)
	}
	saved := r.checkpoint()
	check(r.restart(saved.state))
	for i := 0; i < logs; i += 297 {
		values := r.expect(logcmd.OK, at(logcmd.Range, names[i], 0)).Values
		for round := range rounds {
			if want := fmt.Sprint(names[i/100*100], " ", round); string(values[round]) != want {
				t.Fatalf("%s holds %q, want %q", names[i], values[round], want)
			}
		}
	}
	if files, open := len(saved.files), len(r.storage.readers); files > 100 || files <= maxReaders || open > maxReaders {
		t.Errorf("%d files, of which %d are open", files, open)
	}
}

// Replicas of different releases compare and exchange files, so the standard
// sizes and every choice of reclaim must stay as they are.
func TestFormatIsFrozen(t *testing.T) {
	r := newReplica(t, tiny)
	m := &model{rand.New(rand.NewPCG(1, 1)), map[string][][]byte{}, map[string]uint64{}}
	for range 3000 {
		c := m.command()
		r.expect(m.run(c).Status, c)
	}
	saved := r.peek()
	got := fmt.Sprintf("%.8x %v", sha256.Sum256(fmt.Append(saved.state, saved.files)), standard)
	if got != "6db5bb6443834c90 {33554432 1048576 134217728 1000000}" {
		t.Errorf("got %s", got)
	}
}

func FuzzApply(f *testing.F) {
	for kind := logcmd.Append; kind <= logcmd.Usage; kind++ {
		c := at(kind, "a", 1)
		f.Add(c.Encode())
	}
	f.Fuzz(func(t *testing.T, command []byte) {
		r := newReplica(t, tiny)
		r.add([]byte("v"), "a")
		before := r.peek()
		must(logcmd.DecodeResult(must(r.Query(command))))
		if !r.peek().equal(before) {
			t.Fatal("a query changed the state")
		}
		if result, err := r.Apply(command); err == nil {
			must(logcmd.DecodeResult(result))
		} else if command[0] <= 1 {
			t.Fatal(err)
		}
		check(r.restart(r.peek().state))
	})
}

// FuzzSnapshot seals its input, to get past the checksum.
func FuzzSnapshot(f *testing.F) {
	r := newReplica(f, tiny)
	for range 40 {
		r.add(nil, "a", "b")
	}
	f.Add(must(wire.Unseal(r.peek().state)))
	f.Add([]byte{2})
	f.Fuzz(func(t *testing.T, body []byte) {
		sealed := wire.Seal(slices.Clone(body))
		m := newMachine(services.Partition{}, Options{}, tiny)
		if m.load(bytes.NewReader(sealed)) != nil {
			return
		}
		if body[0] != snapshotVersion || len(m.ids) != m.logs.Len() {
			t.Errorf("loaded format %d with %d names for %d logs", body[0], len(m.ids), m.logs.Len())
		}
		sealed[len(sealed)/2]++
		if newMachine(services.Partition{}, Options{}, tiny).load(bytes.NewReader(sealed)) == nil {
			t.Error("damage went unnoticed")
		}
	})
}

func FuzzSegment(f *testing.F) {
	record := appendRecord(nil, entry{1, 2}, []link{{3, 1, 4}}, []byte("v"))
	f.Add(record, uint8(1))
	f.Add(append([]byte(header), record...), uint8(1))
	f.Add(appendIndex(nil, map[uint32]*section{1: {2, []span{{8, 30}, {38, 30}}}}, 0, 2), uint8(2))
	f.Fuzz(func(t *testing.T, b []byte, rows uint8) {
		if _, links, err := parseLinks(b); err == nil && len(links) == 0 {
			t.Error("a run has no links")
		}
		size := len(header)
		err := scanRecords(bytes.NewReader(b), int64(len(b)), func(_ entry, record []byte) error {
			size += len(record)
			return nil
		})
		if err == nil && size != len(b) {
			t.Errorf("records cover %d bytes of %d", size, len(b))
		}
		spans, _ := new(indexReader).search(bytes.NewReader(b), 0, max(1, int64(rows)), entry{1, 2}, 3)
		if len(spans) > 1 {
			t.Errorf("found %d spans for one position", len(spans))
		}
	})
}

func BenchmarkLog(b *testing.B) {
	for _, logs := range []int{1, 10_000} {
		place := services.Partition{Count: 1, Of: func(string) int { return 0 }, Dir: b.TempDir()}
		m := must(New(Options{})(place))
		check(m.Restore(nil))
		var appends [][]byte
		for i := range logs {
			c := logcmd.Command{Kind: logcmd.Append, Logs: []string{fmt.Sprint(i)}, Value: make([]byte, 1024)}
			appends = append(appends, c.Encode())
		}
		n := 0
		add := func() {
			must(m.Apply(appends[n%logs]))
			if n++; n%256 == 0 {
				check(m.(services.Flusher).Flush())
			}
		}
		for n < 500_000 { // well past the cache
			add()
		}
		b.Run(fmt.Sprint("random read/logs=", logs), func(b *testing.B) {
			for b.Loop() {
				c := at(logcmd.Read, fmt.Sprint(rand.IntN(logs)), rand.Uint64N(uint64(n/logs)))
				must(m.Query(c.Encode()))
			}
		})
		b.Run(fmt.Sprint("append/logs=", logs), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				add()
			}
		})
		check(errors.Join(m.Close(), os.RemoveAll(place.Dir)))
	}
}
