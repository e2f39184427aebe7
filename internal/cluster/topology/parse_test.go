package topology

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/mrpd/mrpd/internal/base/fault"
)

func load(t *testing.T, path string) *Cluster {
	t.Helper()
	c, err := Load(path)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func read(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func parse(t *testing.T, text string) *Cluster {
	t.Helper()
	c, err := Parse("f", []byte(text))
	if err != nil {
		t.Fatalf("%v\nin:\n%s", err, text)
	}
	return c
}

func same(t *testing.T, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestDefaults(t *testing.T) {
	all := []NodeID{1, 2, 3}
	same(t, parse(t, "rings: [{id: 1, acceptors: [3, 1, 2]}, {id: 2, acceptors: [1]}]\nlog: {partitions: [{ring: 2, replicas: [2]}]}"), &Cluster{
		Rings: []Ring{
			{
				ID: 1, Acceptors: []NodeID{3, 1, 2}, Proposers: all, Learners: all, Storage: Sync, Batch: 1 << 20,
				Retention: Retention{Time: 168 * time.Hour, Size: 1 << 30},
			},
			{ID: 2, Acceptors: []NodeID{1}, Proposers: []NodeID{1, 2}, Learners: []NodeID{2}, Storage: Sync, Batch: 1 << 20, Service: "log"},
		},
		Services: []Service{{
			Name: "log", CheckpointEvery: 30 * time.Second, Cache: 200e6,
			Partitions: []Partition{{Ring: 2, Replicas: []NodeID{2}}},
		}},
		Merge:  Merge{M: 1, Delta: 5 * time.Millisecond, Lambda: 1e6},
		Limits: Limits{Message: 16 << 20},
	})
}

// The canonical form is what ZooKeeper holds, so every later version must read
// full.canonical.yaml as this cluster.
func TestCanonicalForm(t *testing.T) {
	c, canonical := load(t, "testdata/full.yaml"), read(t, "testdata/full.canonical.yaml")
	same(t, string(c.Marshal()), canonical)
	same(t, parse(t, canonical), c)
	same(t, c.Ring(1).Retention, Retention{Time: 36 * time.Hour, Acked: true})
	same(t, c.Service("store").Quota, int64(3<<29))
	same(t, c.Service("store").Partitions[2].From, "\xff\x00")
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	clean := read(t, "testdata/full.yaml")
	windows := strings.ReplaceAll(clean, "\n", "\r\n")
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	if err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{windows, utf16, "\uFEFF" + clean, strings.TrimSpace(clean), "---\n" + clean + "---\n"} {
		same(t, parse(t, text), parse(t, clean))
	}
}

func TestLoadOfAMissingFile(t *testing.T) {
	if _, err := Load(filepath.Join(t.TempDir(), "absent.yaml")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v", err)
	}
}

// repeat joins format with each of 1 to n.
func repeat(format string, n int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, format, i+1)
	}
	return b.String()
}

func TestRefusals(t *testing.T) {
	const (
		rings = "rings: [{id: 1, acceptors: [1]}, {id: 2, acceptors: [1]}, {id: 3, acceptors: [1]}]\n"
		first = "partitions: [{ring: 1, replicas: [1, 2]}"
	)
	ring := func(keys string) string { return "rings:\n- {id: 1, acceptors: [1], " + keys + "}\n" }
	owned := func(keys string) string { return ring(keys) + "store: {" + first + "]}" }

	// Each row is a file, then the start of every problem in it: no more, no fewer.
	for _, row := range [][]string{
		{"# nothing\n", "1: the file is empty"},
		{"hello", `1: the file must be a mapping of keys to values, not "hello"`},
		{"rings: []", "1: the file declares no rings"},
		{"rings:", "1: rings must be a list, not empty"},
		{"rings: [7]", "1: a ring must be a mapping"},
		{"rings:\n\t- id: 1", "2: not valid YAML: indent with spaces"},
		{"rings:\n- id: 1\n  acceptors: a: b", "3: not valid YAML"},
		{"version:\u00a01\n\nrings: []", "1: not valid YAML: replace the no-break space"},
		{"```yaml\n" + rings + "```", "1: not valid YAML: remove the Markdown fence"},
		{"\nrings: *all", "2: not valid YAML: unknown anchor"},
		{"rings:\n# caf\xe9", "2: byte 0xE9 is not UTF-8"},
		{"rings:\n\x1b[0m", "2: control character U+001B"},
		{rings + "---\n" + rings, "2: a second YAML document"},
		{"version: 200\nnovelty: 1", "1: the cluster is at feature level 200"},
		{rings + rings, `2: key "rings" is given twice; the first is on line 1`},
		{rings + `"\e[2J": 1`, `2: unknown key "\x1b[2J" in the file; the keys are version, rings,`},
		{"rings:\n- id: 1\n  aceptors: [1]", `3: unknown key "aceptors" in a ring; did you mean "acceptors"?`},
		{"rings: [{acceptors: [1]}]\nstore: {" + first + "]}", "1: this ring has no id"},
		{"rings: [{id: 1}]", "1: ring 1 has no acceptors"},
		{"rings: [{id: 1, acceptors: 3}]", `1: acceptors must be a list, not "3"`},
		{"rings: [{id: 0, acceptors: [2147483648, x, 1.5]}]", "1: id must be from 1 to 2147483647", "1: a node id in acceptors must be from 1 to", "1: a node id in acceptors must be a whole", "1: a node id in acceptors must be a whole"},
		{"rings: [{id: 1, acceptors: [" + repeat("%d,", 10) + "]}]", "1: ring 1 has 10 acceptors; the limit is 9"},
		{ring("") + "- {id: 1, acceptors: [2]}", "3: ring 1 is declared twice; the first is on line 2"},
		{ring("learners: [2, 2]"), "2: node 2 is listed twice in learners"},
		{ring("proposers: []"), "2: ring 1 has no proposers"},
		{ring("learners: [" + repeat("%d,", 65) + "]"), "2: ring 1 has 65 members; the limit is 64"},
		{ring("storage: disk"), `2: storage must be sync, async or memory, not "disk"`},
		{ring("lead: 6s, batch: 5MiB, disk: ../x"), "2: lead must be from 0 to 5s", "2: batch must be from 0 to 4MiB, or off", "2: disk must be a name"},
		{ring("retention: 7d"), "2: retention must be a mapping"},
		{ring("retention: {time: 7, size: '1,5GB', acked: yes}"), "2: time must be a duration", "2: acked must be false or true", "2: size must be a size"},
		{ring("retention: {time: 999999d, size: 99999999TiB}"), "2: time must be a duration", "2: size must be a size"},
		{ring("retention: {size: 0}"), "2: size must be at least 1B, or none"},
		{ring("storage: memory, retention: {size: none}"), "2: ring 1 is kept in memory"},
		{owned("retention: {time: 1h}"), "2: retention is for plain rings; ring 1 is the ring of a partition of store (line 3)"},
		{owned("learners: [1]"), "2: ring 1 is the ring of a partition of store (line 3), so its learners are the replicas [1, 2]"},
		{owned("proposers: [1]"), "2: ring 1 is the ring of a partition of store (line 3), so every replica must be a proposer; add [2]"},
		{rings + "merge:\n  m: 0\n  delta: 2s\n  lambda: 100000001\nlimits: {message: 1KB}", "3: m must be from 1 to 1000000", "4: delta must be from 1ms to 1s", "5: lambda must be from 1 to 100000000", "6: message must be from 1KiB to 64MiB"},
		{rings + "store: {}", "2: store has no partitions"},
		{rings + "store: {partitions: [{}]}", "2: this partition has no ring", "2: this partition has no replicas"},
		{rings + "store: {shared_ring: 9, " + first + "]}", "2: store names ring 9, which is not declared"},
		{rings + "log: {" + first + "]}\nstore: {" + first + "]}", "3: ring 1 is used twice; it is already the ring of a partition of log (line 2)"},
		{rings + "store: {shared_ring: 1, " + first + "]}", "2: ring 1 is used twice; it is already the shared ring of store"},
		{rings + "log: {cache: 0, " + first + "]}", "2: cache must be at least 1B"},
		{rings + "store: {cache: 1MB, " + first + "]}", `2: unknown key "cache" in store`},
		{rings + "store: {" + first + ", {ring: 2, replicas: [1], from: m}]}", "2: from needs partitioning: range"},
		{rings + "store: {partitioning: rnge, " + first + ", {ring: 2, replicas: [1], from: m}]}", "2: partitioning must be hash or range"},
		{rings + "store: {partitioning: range, partitions: [{ring: 1, replicas: [1], from: a},\n {ring: 2, replicas: [1]}]}", "2: the first partition starts", "3: with range partitioning"},
		{rings + "store: {partitioning: range, " + first + ", {ring: 2, replicas: [1], from: m},\n {ring: 3, replicas: [1], from: m}]}", "3: from must rise"},
		{rings + "store: {partitioning: range, " + first + ", {ring: 2, replicas: [1], from: ''}]}", "2: from must not be empty"},
		{rings + "log: {partitions: [{ring: 1, replicas: [1], logs: [a]},\n {ring: 2, replicas: [1], logs: [a]}]}", `3: log "a" is pinned twice; the first is on line 2`},
		{rings + "services: {log: {}, Bank: {}}", "2: log is built in", "2: a service's name must be"},
		{"rings: [" + repeat("{id: %d, acceptors: [1]},", 65) + "]\nstore: {partitions: [" + repeat("{ring: %d, replicas: [1]},", 65) + "]}", "2: store has 65 partitions"},
		{"rings: [" + repeat("{id: %d, acceptors: [1]},", 4000) + "]", "1: the cluster takes"},
		{"rings: [{id: &a " + strings.Repeat("1", 1<<20) + ", acceptors: [*a, *a, *a, *a]}]", "1: id must be", "1: the file is larger than 4MiB once its aliases"},
		{strings.Repeat(" ", maxFileSize+1), "1: the file is larger than 4MiB"},
	} {
		c, err := Parse("f", []byte(row[0]))
		if c != nil || !errors.Is(err, fault.ErrInvalid) {
			t.Errorf("%.200q: got %v, want a refusal", row[0], err)
			continue
		}
		got, want := strings.Split(err.Error(), "\n"), row[1:]
		for i := range max(len(got), len(want)) {
			if len(got) != len(want) || !strings.HasPrefix(got[i], "f:"+want[i]) {
				t.Errorf("%.200q:\ngot  %q\nwant %q", row[0], got, want)
				break
			}
		}
	}
}

func TestTheReportIsBounded(t *testing.T) {
	_, err := Parse("f", []byte(repeat("key%d: 1\n", 1000)))
	if err == nil || strings.Count(err.Error(), "\n") != maxProblems || !strings.HasSuffix(err.Error(), "too many problems to list") {
		t.Errorf("got %v", err)
	}
}

func TestDiff(t *testing.T) {
	next := parse(t, strings.NewReplacer(
		"{id: 3,", "{id: 4,", "{id: 2,", "{id: 2, disk: b,", "ring: 21", "ring: 22", "ring: 22", "ring: 21",
	).Replace(devFile)+"merge: {m: 2}")
	same(t, Dev().Diff(next), []string{
		`ring 2: disk changes from unset to "b"`,
		"ring 4 is added",
		"merge: m changes from 1 to 2",
		"ring 3 is removed",
	})
	same(t, Dev().Diff(Dev()), []string(nil))
	same(t, []bool{Dev().Equal(Dev()), Dev().Equal(next), Dev().Equal(nil)}, []bool{true, false, false})
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{devFile, read(f, "testdata/full.yaml"), "rings: &a [*a]", "\xff\xfer\x00"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := Parse("f", data)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "f:") {
				t.Fatalf("no position in %q", err)
			}
			return
		}
		same(t, parse(t, string(c.Marshal())), c)
	})
}

func FuzzAnyKeySurvivesMarshal(f *testing.F) {
	for _, seed := range []string{"~", " a ", "\x00\x7f\u0085\u2028\uFEFF\uFFFF", "\xff", "𝄞", `\"#,]`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, key string) {
		c := Dev()
		s := c.Service("store")
		s.Range, s.Partitions[1].From = true, key+"."
		same(t, parse(t, string(c.Marshal())), c)
	})
}
