package backup

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/services"
)

type record struct {
	kind kind
	body []byte
}

func uints(values ...uint64) (b []byte) {
	for _, v := range values {
		b = wire.AppendUint(b, v)
	}
	return b
}

func parse(t testing.TB, file string) *topology.Cluster {
	t.Helper()
	c, err := topology.Parse("test", []byte(file))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

// seal makes an archive whose checksums are all right, whatever its records say.
func seal(head Head, records ...record) []byte {
	var b bytes.Buffer
	_ = head.write(&b)
	for _, r := range records {
		_ = writeRecord(&b, r.kind, r.body)
	}
	digest := sha256.Sum256(b.Bytes())
	_ = writeRecord(&b, kindEnd, digest[:])
	return b.Bytes()
}

func batchRecord(slot, time, seq uint64, messages ...string) record {
	b := uints(slot, time, seq, uint64(len(messages)))
	for _, m := range messages {
		b = wire.AppendBytes(b, m)
	}
	return record{kindBatch, b}
}

func fileRecord(name, content string) record {
	return record{kindFile, appendFile(nil, services.File{Name: name, Size: int64(len(content)), Checksum: wire.Checksum([]byte(content))})}
}

// GroupArchive holds messages 8 and 9 of group 1, an hour old at the cut, on one node.
func GroupArchive(t testing.TB, cut merge.Slot, taken time.Time) []byte {
	head := Head{ClusterID: "old", Taken: taken, Cut: cut, Cluster: parse(t, "rings: [{id: 1, acceptors: [1], learners: [1], retention: {time: 2h}}]")}
	return seal(head, record{kindGroup, uints(1, 7, 5)}, batchRecord(uint64(cut), millis(taken.Add(-time.Hour)), 8, "eight", "nine"))
}

const sampleFile = `
rings: [{id: 1, acceptors: [1], learners: [1]}, {id: 2, acceptors: [1]}]
log: {partitions: [{ring: 2, replicas: [1]}]}
merge: {m: 4}
`

func sample(t testing.TB) (Head, []record) {
	return Head{"old", "v1", time.UnixMilli(5000), 99, parse(t, sampleFile)}, []record{
		{kindGroup, uints(1, 7, 5)},
		{kindSubscriber, append(wire.AppendBytes(nil, "billing"), uints(5, 0, 0)...)},
		batchRecord(10, 4000, 8, "a", ""),
		batchRecord(99, 4500, 10, "c"),
		{kindPartition, append(wire.AppendBytes(nil, "log"), 0)},
		{kindData, []byte("state")},
		fileRecord("segment", "entries"),
		{kindData, []byte("entr")},
		{kindData, []byte("ies")},
	}
}

func sampleArchive(t testing.TB) []byte {
	head, records := sample(t)
	return seal(head, records...)
}

func TestCheckSaysWhatAnArchiveHolds(t *testing.T) {
	archive := sampleArchive(t)
	c, err := Check(bytes.NewReader(archive))
	if err != nil {
		t.Fatal(err)
	}
	got := []any{c.ClusterID, c.Cut, c.Bytes, c.Groups, c.Partitions}
	want := []any{"old", merge.Slot(99), int64(len(archive)), []Group{{1, 8, 10, []string{"billing"}, []string{}}}, []Partition{{"log", 0, 12, 1}}}
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func wantDamaged(t *testing.T, what string, archive []byte, text string) {
	t.Helper()
	if _, err := Check(bytes.NewReader(archive)); !errors.Is(err, errDamaged) || !strings.Contains(err.Error(), text) {
		t.Errorf("%s: got %v, want damage with %q", what, err, text)
	}
}

func TestEveryFlipAndEveryCutIsFound(t *testing.T) {
	archive := sampleArchive(t)
	for i := range archive {
		flipped := bytes.Clone(archive)
		flipped[i] ^= 1 << (i % 8)
		wantDamaged(t, "a flipped bit", flipped, "")
		wantDamaged(t, "a cut", archive[:i], "cut short")
	}
	wantDamaged(t, "a tail", append(bytes.Clone(archive), 0), "follow its end")
	wantDamaged(t, "another kind of file", []byte("rings: []\n"), "no mrpd backup")

	// Without its subscriber, the archive still has a sound shape.
	var subscriber bytes.Buffer
	_, records := sample(t)
	_ = writeRecord(&subscriber, records[1].kind, records[1].body)
	wantDamaged(t, "a missing record", bytes.Replace(archive, subscriber.Bytes(), nil, 1), "SHA-256")
}

func TestNewerFormat(t *testing.T) {
	archive := append(wire.Seal(append([]byte(magic), byte(topology.NewestLevel+1))), "anything"...)
	if _, err := Check(bytes.NewReader(archive)); !errors.Is(err, wire.ErrNewerFormat) {
		t.Fatalf("got %v", err)
	}
}

func TestRightChecksumsDoNotExcuseWrongContents(t *testing.T) {
	head, records := sample(t)
	with := func(i int, r ...record) []byte {
		return seal(head, slices.Replace(slices.Clone(records), i, i+1, r...)...)
	}
	for _, name := range []string{"", ".", "..", "../checkpoint", "/etc/passwd", "a/b", "a/../b", "a\x00", strings.Repeat("a", 256)} {
		wantDamaged(t, name, with(6, fileRecord(name, "entries")), "would not lie in its folder")
	}
	wantDamaged(t, "a file twice", with(6, fileRecord("segment", ""), records[6]), "twice")
	wantDamaged(t, "a short file", with(8), "bytes that were saved")
	wantDamaged(t, "another file's bytes", with(8, record{kindData, []byte("ant")}), "bytes that were saved")
	wantDamaged(t, "no state", with(5), "state of log partition 0 is missing")
	wantDamaged(t, "no partition", seal(head, records[:4]...), "log partition 0 is missing")
	wantDamaged(t, "another group", with(0, record{kindGroup, uints(2, 7, 5)}), "group 1 does not start")
	wantDamaged(t, "a gap in the seqs", with(2), "out of place")
	wantDamaged(t, "a batch after the cut", with(3, batchRecord(100, 0, 10, "c")), "out of place")
	wantDamaged(t, "slots that fall", with(3, batchRecord(10, 0, 10, "c")), "out of place")
	wantDamaged(t, "a bad cursor", with(1, record{kindSubscriber, append(wire.AppendBytes(nil, "s"), uints(5, 1, 1, 0)...)}), "bad cursor")
	head.Cut = 100
	wantDamaged(t, "a cut inside a round", seal(head, records...), "does not end a round")
}

func TestLayout(t *testing.T) {
	c, err := Check(bytes.NewReader(sampleArchive(t)))
	if err != nil {
		t.Fatal(err)
	}
	moved := strings.NewReplacer("[1]", "[4, 5, 6]", ": 2,", ": 20,").Replace(sampleFile)
	if _, err := c.Layout(parse(t, moved)); err != nil {
		t.Errorf("other nodes and another ring for the partition: %v", err)
	}
	for want, edit := range map[string]*strings.Replacer{
		"m: 4":                     strings.NewReplacer("m: 4", "m: 2"),
		"ring 1 must be a plain":   strings.NewReplacer("id: 1", "id: 3"),
		"log must have the same":   strings.NewReplacer("log:", "store:"),
		"same partitioning":        strings.NewReplacer("replicas: [1]", "replicas: [1], logs: [a]"),
		"message limit must be at": strings.NewReplacer("merge:", "limits: {message: 4096}\nmerge:"),
	} {
		if _, err := c.Layout(parse(t, edit.Replace(sampleFile))); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// The shipped cluster files are strict, and the release restored its archives with them.
func TestLayoutLeavesOutWhatTheArchivesLevelLacks(t *testing.T) {
	file := parse(t, strings.Replace(sampleFile, "log: {", "log: {strict: true, ", 1))
	for _, level := range []topology.Level{topology.Level1, topology.Level2} {
		c := Contents{Head: Head{Cluster: parse(t, sampleFile).Raised(level)}}
		got, err := c.Layout(file)
		if err != nil || got.Level.Number() != level || got.Services[0].Strict != (level == topology.Level2) {
			t.Errorf("at level %d: %+v, error %v", level, got, err)
		}
	}
}

// FuzzCheck reads its input as an archive, and as records to be given right checksums.
func FuzzCheck(f *testing.F) {
	head, records := sample(f)
	var bare []byte
	for _, r := range records {
		bare = wire.AppendBytes(append(bare, r.kind), r.body)
	}
	f.Add(bare)
	f.Add(sampleArchive(f))
	f.Add(binary.BigEndian.AppendUint32(wire.Seal(append([]byte(magic), 1)), maxRecord))
	f.Fuzz(func(t *testing.T, b []byte) {
		var records []record
		for r := wire.NewReader(b); r.Len() > 0; {
			records = append(records, record{r.Uint8(), r.Bytes()})
		}
		for _, archive := range [][]byte{b, seal(head, records...)} {
			c, err := Check(bytes.NewReader(archive))
			if err == nil && (c.Bytes != int64(len(archive)) || len(c.Groups)+len(c.Partitions) != len(parts(c.Cluster))) {
				t.Fatalf("accepted %d bytes as %+v", len(archive), c)
			}
		}
	})
}

func FuzzCalls(f *testing.F) {
	f.Add(call{op: opOpen, part: part{service: "log", partition: 1}}.encode())
	f.Add(call{op: opRead, key: "key", number: 7}.encode())
	f.Add(Chunk{Data: []byte("data"), Failure: "failure"}.encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		if c, err := decodeCall(b); err == nil {
			if again, err := decodeCall(c.encode()); err != nil || again != c {
				t.Fatalf("%+v became %+v, %v", c, again, err)
			}
		}
		if c, err := decodeChunk(b); err == nil {
			if again, err := decodeChunk(c.encode()); err != nil || !reflect.DeepEqual(again, c) {
				t.Fatalf("%+v became %+v, %v", c, again, err)
			}
		}
	})
}

func newTestService(t *testing.T) *Service {
	s := &Service{cfg: Config{Self: 1, Lease: time.Minute}, streams: map[string]*stream{}}
	s.ctx, s.stop = context.WithCancel(context.Background())
	t.Cleanup(s.Close)
	return s
}

func TestStreamsAreBoundedAndEndWithoutTheirReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newTestService(t)
		var written, running atomic.Int64
		endless := func(_ context.Context, w io.Writer) (err error) {
			running.Add(1)
			defer running.Add(-1)
			for err == nil {
				_, err = w.Write(bytes.Repeat([]byte{byte(written.Add(1))}, chunkBytes))
			}
			return err
		}
		var h handle
		for range maxStreams {
			key, err := s.add("part", nil, endless)
			if h = (handle{s, 1, key}); err != nil {
				t.Fatal(err)
			}
		}
		if _, err := s.add("part", nil, endless); !errors.Is(err, fault.ErrOverloaded) {
			t.Fatalf("a stream over the limit: %v", err)
		}
		// A read may be repeated, and each extends the lease.
		for _, n := range []uint64{0, 0, 1, 1} {
			if chunk, err := h.read(t.Context(), n*chunkBytes); err != nil || len(chunk.Data) != chunkBytes || chunk.Data[0] != byte(n+1) {
				t.Fatalf("chunk %d has %d bytes: %v", n, len(chunk.Data), err)
			}
			time.Sleep(s.cfg.Lease / 2)
		}
		if _, err := h.read(t.Context(), 0); !errors.Is(err, fault.ErrInvalid) {
			t.Fatalf("a read that goes back: %v", err)
		}
		if written.Load() > 5 || running.Load() != 1 {
			t.Fatalf("%d chunks are made for 2 read, by %d streams", written.Load(), running.Load())
		}
		time.Sleep(s.cfg.Lease)
		synctest.Wait()
		if chunk, err := h.read(t.Context(), 2*chunkBytes); err != nil || !strings.Contains(chunk.Failure, "no longer has") || running.Load() != 0 || len(s.streams) != 0 {
			t.Fatalf("after the lease: %q, %v, with %d streams", chunk.Failure, err, len(s.streams))
		}
	})
}
