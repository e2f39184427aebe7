package dlog

import (
	"bytes"
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/services"
)

// A model is dLog as plain slices.
type model struct {
	rng    *rand.Rand
	values map[string][][]byte
	first  map[string]uint64
}

var modelNames = []string{"a", "b", "../c", "\x00", "/", "e", "\xff\xfe", "rare", "never trimmed"}

func (m *model) command() logcmd.Command {
	name := modelNames[min(m.rng.IntN(len(modelNames)), m.rng.IntN(len(modelNames)+1))]
	first, end := m.first[name], uint64(len(m.values[name]))
	c := at(logcmd.Append, name, max(first, 1)-1+m.rng.Uint64N(end-first+3))
	switch n := m.rng.IntN(100); {
	case n < 60:
		c.Value = fmt.Appendf(nil, "%0*d", m.rng.IntN(100), m.rng.Uint32())[m.rng.IntN(2):]
		if n == 0 {
			c.Value = bytes.Repeat(c.Value, m.rng.IntN(2)*50) // empty, or larger than a segment
		}
		for _, other := range modelNames {
			if other != name && m.rng.IntN(20) == 0 {
				c.Logs = append(c.Logs, other)
			}
		}
	case n < 62 && name != "never trimmed":
		c.Kind = logcmd.Trim
	case n < 85:
		c.Kind = logcmd.Read
	case n < 97:
		c.Kind, c.Oldest = logcmd.Range, m.rng.IntN(4) == 0
		c.Limit, c.MaxBytes = m.rng.Uint32N(2)*m.rng.Uint32N(30), m.rng.Uint32N(3)*m.rng.Uint32N(900)
	default:
		c.Kind = logcmd.Info
	}
	return c
}

func (m *model) run(c logcmd.Command) logcmd.Result {
	if c.Kind == logcmd.Append {
		r := logcmd.Result{Kind: c.Kind}
		for i, name := range c.Logs {
			r.Appended = append(r.Appended, logcmd.Appended{Index: i, Position: uint64(len(m.values[name]))})
			m.values[name] = append(m.values[name], c.Value)
		}
		return r
	}
	name := c.Logs[0]
	r := logcmd.Result{Kind: c.Kind, First: m.first[name], End: uint64(len(m.values[name]))}
	if c.Oldest {
		c.Position = r.First
	}
	if c.Kind == logcmd.Read || c.Kind == logcmd.Range {
		r.Position = c.Position
	}
	switch {
	case c.Kind == logcmd.Info:
	case c.Position > r.End || c.Position == r.End && c.Kind == logcmd.Read:
		r.Status = logcmd.PastEnd
	case c.Kind == logcmd.Trim:
		r.First = max(r.First, c.Position)
		m.first[name] = r.First
	case c.Position < r.First:
		r.Status = logcmd.Trimmed
	case c.Kind == logcmd.Read:
		r.Values = m.values[name][c.Position:][:1]
	default:
		room := int(cmp.Or(c.MaxBytes, logcmd.DefaultPageBytes))
		for i, v := range m.values[name][c.Position:] {
			if room -= len(v) + logcmd.EntryOverhead; i > 0 && (room < 0 || i == int(c.Limit)) {
				break
			}
			r.Values = append(r.Values, v)
		}
	}
	return r
}

// A restless replica flushes, checkpoints and crashes at random, as a node
// would run it. Its twin only applies commands; both must end the same.
type restless struct {
	*replica
	twin *replica

	durable checkpoint
	held    services.Snapshot
	since   [][2][]byte // the commands after durable, with their results

	saving     services.Snapshot
	saved      chan checkpoint
	savingFrom int        // in since
	want       checkpoint // the twin's at that point
}

func (r *restless) apply(c logcmd.Command) []byte {
	if c.ReadOnly() {
		return must(r.Query(c.Encode()))
	}
	b := c.Encode()
	result := must(r.Apply(b))
	clear(b) // the machine must have copied what it keeps
	if !bytes.Equal(result, must(r.twin.Apply(c.Encode()))) {
		r.t.Fatalf("replicas answered %+v differently", c)
	}
	r.since = append(r.since, [2][]byte{c.Encode(), result})
	return result
}

func (r *restless) stir(rng *rand.Rand) {
	switch n := rng.IntN(1000); {
	case n < 20:
		check(r.Flush())
	case n < 24 && r.saving == nil:
		s := must(r.Snapshot())
		r.saving, r.savingFrom, r.want = s, len(r.since), r.twin.peek()
		go func() { r.saved <- save(s) }() // finishSave waits for it
	case n < 30:
		r.finishSave(true)
	case n < 32:
		r.finishSave(false)
		r.crash(rng.IntN(4) == 0)
	}
}

// peek returns what a checkpoint would hold, and spares the test its syncs.
func (r *replica) peek() checkpoint {
	for _, seg := range r.storage.segments {
		seg.file.synced.Store(seg.size)
	}
	return r.checkpoint()
}

func (r *restless) finishSave(becomesDurable bool) {
	if r.saving == nil {
		return
	}
	got := r.verify(<-r.saved)
	if !got.equal(r.want) {
		r.t.Fatalf("snapshots differ:\n%v\n%v", got, r.want)
	}
	if becomesDurable {
		r.held, r.saving = r.saving, r.held
		r.durable, r.since = got, r.since[r.savingFrom:]
	}
	r.saving.Release()
	r.saving = nil
}

// crash restarts from the durable checkpoint and replays. With a lost disk it
// first fetches exactly the checkpoint's bytes into a new folder.
func (r *restless) crash(lostDisk bool) {
	check(r.Close())
	r.held.Release()
	r.verify(r.durable)
	if lostDisk {
		from := r.place.Dir
		r.place.Dir = r.t.TempDir()
		for _, f := range r.durable.files {
			b := must(os.ReadFile(filepath.Join(from, f.Name)))
			check(os.WriteFile(filepath.Join(r.place.Dir, f.Name), b[:f.Size], 0o600))
		}
	}
	check(r.restart(r.durable.state))
	r.held = must(r.Snapshot())
	for _, step := range r.since {
		if !bytes.Equal(must(r.Apply(step[0])), step[1]) {
			r.t.Fatal("a replayed command gave another result")
		}
	}
}

func TestAgainstSlices(t *testing.T) {
	for seed, sz := range []sizes{tiny, tiny, {segment: 64 << 10, slack: 1 << 10, work: 128 << 10, logs: 99}} {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			layout := &topology.Service{Partitions: make([]topology.Partition, 1+seed%2*2)}
			var replicas []*restless
			for i := range layout.Partitions {
				place := services.Partition{Index: i, Count: len(layout.Partitions), Of: layout.PartitionOf}
				r := &restless{
					replica: startReplica(t, place, Options{Sync: i == 1, Cache: 3001}, sz),
					twin:    startReplica(t, place, Options{}, sz),
					saved:   make(chan checkpoint, 1),
				}
				r.held = must(r.Snapshot())
				replicas = append(replicas, r)
			}

			m := &model{rand.New(rand.NewPCG(7, uint64(seed))), map[string][][]byte{}, map[string]uint64{}}
			for range 6000 {
				c := m.command()
				var results [][]byte
				for _, p := range c.Partitions(layout) {
					results = append(results, replicas[p].apply(c))
					replicas[p].stir(m.rng)
				}
				got, want := must(c.Combine(results)), m.run(c)
				if got.More = false; !bytes.Equal(got.Encode(), want.Encode()) {
					t.Fatalf("%+v:\n got %+v\nwant %+v", c, got, want)
				}
			}

			for _, r := range replicas {
				r.finishSave(true)
				r.held.Release()
				last := r.checkpoint()
				if files, _ := r.disk(); !last.equal(r.twin.peek()) || files != len(last.files) {
					t.Errorf("the replicas differ, or %d files are left for %d", files, len(last.files))
				}
			}
			if !slices.ContainsFunc(replicas, func(r *restless) bool {
				return slices.ContainsFunc(r.storage.segments, func(s *segment) bool { return s.generation > 0 })
			}) {
				t.Error("the test never rewrote a segment")
			}
		})
	}
}
