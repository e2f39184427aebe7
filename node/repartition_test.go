package node

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/change"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/services"
)

// partitioned returns, for a rig, a service on node 1 with shared ring 10 and a partition on each of some rings.
func partitioned(head string, rings ...int) string {
	var declared, parts []string
	for _, id := range rings {
		declared, parts = append(declared, fmt.Sprintf("{id: %d, acceptors: [1]}", id)), append(parts, fmt.Sprintf("{replicas: [1], ring: %d}", id))
	}
	return fmt.Sprintf("id: 10, acceptors: [1]}, %s]\n%s\n    shared_ring: 10\n    partitions: [%s",
		strings.Join(declared, ", "), head, strings.TrimSuffix(strings.Join(parts, ", "), "}"))
}

// file writes a cluster file of a rig's rings, and returns its path.
func (r *rig) file(rings ...string) string {
	path := filepath.Join(r.TempDir(), "cluster.yaml")
	r.must(os.WriteFile(path, r.parse(rings).Marshal(), 0o600))
	return path
}

func (r *rig) backUp() RestoreConfig {
	r.Helper()
	in, err := r.via(1).Backup(r.ctx)
	r.must(err)
	archive, err := io.ReadAll(in)
	r.must(errors.Join(err, in.Close()))
	return RestoreConfig{Archive: bytes.NewReader(archive), Dir: r.TempDir()}
}

// restored restores an archive, and starts it as cfg says.
func (r *rig) restored(archive RestoreConfig, cfg DevConfig) *client.Client {
	r.Helper()
	_, err := Restore(r.ctx, archive)
	r.must(err)
	cfg.Dir = archive.Dir
	dev, err := StartDev(r.ctx, cfg)
	r.must(err)
	c, err := client.New(client.Config{Addrs: dev.ClientAddrs()})
	r.must(err)
	r.Cleanup(func() { r.must(errors.Join(c.Close(), dev.Close())) })
	return c
}

func TestAStoreKeepsItsKeysThroughChangesOfItsPartitionsAndARestore(t *testing.T) {
	t.Parallel()
	const store, keys = "store:\n    strict: true", 60
	r := startRig(t, partitioned(store, 11, 12))
	addToAll := func(c *client.Client, want string) {
		t.Helper()
		for i := range keys {
			key := fmt.Sprint("k", i)
			_, err := c.Store().Txn(r.ctx, client.Txn{Ops: []client.Op{client.OpAdd(key, 1)}})
			r.must(err)
			if e, err := c.Store().Read(r.ctx, key); err != nil || string(e.Value) != want {
				t.Fatalf("%s is %q, not %s: %v", key, e.Value, want, err)
			}
		}
	}
	c := r.via(1)
	addToAll(c, "1")
	r.must(r.apply([]topology.RingID{11}, partitioned(store, 12, 13)))
	addToAll(c, "2")
	withGap := r.backUp()
	r.must(r.apply(nil, partitioned(store, 14, 13, 12))) // ring 14 takes the id that 11 had
	r.restart(1)
	addToAll(r.via(1), "3")
	r.await("the first partition's folder is deleted", func() bool {
		folders, err := filepath.Glob(filepath.Join(devFolder(r.cfg.Dir, 1), replicasName, "store-0*"))
		return err == nil && len(folders) == 1 && filepath.Base(folders[0]) == "store-0.r14"
	})

	withGap.File = r.file(partitioned(store, 12, 15))
	if _, err := Restore(r.ctx, withGap); err == nil || !strings.Contains(err.Error(), "must keep rings [10 12 13]") {
		t.Fatalf("a restore onto other rings got %v", err)
	}
	withGap.File = r.file(partitioned(store, 13, 12))
	addToAll(r.restored(withGap, DevConfig{File: r.file(partitioned(store, 13, 12, 16))}), "3")
}

// A wordSet is a user's machine that hands its words over one at a time.
type wordSet struct {
	Words, Staged map[string]bool
	stall         func(final bool, cursor string) bool // it may be nil
}

func wordSets(stall func(final bool, cursor string) bool) map[string]services.Factory {
	return map[string]services.Factory{"words": func(services.Partition) (services.StateMachine, error) {
		return &wordSet{map[string]bool{}, map[string]bool{}, stall}, nil
	}}
}

func (w *wordSet) Apply(word []byte) ([]byte, error) {
	w.Words[string(word)] = true
	return nil, nil
}

func (w *wordSet) Query(word []byte) ([]byte, error) {
	return fmt.Append(nil, w.Words[string(word)]), nil
}

func (w *wordSet) Snapshot() (services.Snapshot, error) {
	return &wordSet{Words: maps.Clone(w.Words), Staged: maps.Clone(w.Staged)}, nil
}

func (w *wordSet) Restore(r io.Reader) error {
	if r == nil {
		return nil
	}
	return json.NewDecoder(r).Decode(w)
}

func (w *wordSet) Export(keys services.Keys, cursor []byte, _ int, final bool) (services.Part, error) {
	if w.stall != nil && w.stall(final, string(cursor)) {
		return services.Part{Next: cursor}, nil
	}
	for _, word := range slices.Sorted(maps.Keys(w.Words)) {
		if word > string(cursor) && keys.Has(word) {
			return services.Part{Data: []byte(word), Next: []byte(word)}, nil
		}
	}
	return services.Part{Next: cursor, CaughtUp: true}, nil // the test adds no word meanwhile
}

func (w *wordSet) Import(_ services.Keys, word []byte) (string, error) {
	w.Staged[string(word)] = true
	return "", nil
}

func (w *wordSet) Adopt(services.Keys) error {
	maps.Copy(w.Words, w.Staged)
	return w.Discard()
}

func (w *wordSet) Discard() error {
	clear(w.Staged)
	return nil
}

func (w *wordSet) Forget(keys services.Keys) error {
	maps.DeleteFunc(w.Words, func(word string, _ bool) bool { return keys.Has(word) })
	return nil
}

func (w *wordSet) Measure(services.Keys, int64) (int64, string, error) { return 1, "", nil }
func (w *wordSet) Save(to io.Writer) ([]services.File, error) {
	return nil, json.NewEncoder(to).Encode(w)
}
func (w *wordSet) Release()     {}
func (w *wordSet) Close() error { return nil }

func TestAnArchiveFromTheMiddleOfAMoveRestoresWhole(t *testing.T) {
	t.Parallel()
	const service, words = "services:\n  words:", 40
	for name, c := range map[string]struct {
		stalls func(final bool, cursor string) bool
		goal   []int
	}{
		"half copied, and finished": {func(_ bool, cursor string) bool { return cursor != "" }, []int{12, 13}},
		"frozen, and turned back":   {func(final bool, _ string) bool { return final }, []int{11, 12}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, partitioned(service, 11, 12))
			var stalled atomic.Bool
			r.cfg.Services = wordSets(func(final bool, cursor string) bool {
				stalls := c.stalls(final, cursor)
				stalled.CompareAndSwap(false, stalls)
				return stalls
			})
			r.start(1)
			old := r.via(1).Service("words")
			for i := range words {
				_, err := old.Apply(r.ctx, fmt.Append(nil, i), fmt.Sprint(i))
				r.must(err)
			}
			applying := *r
			ctx, interrupt := context.WithCancel(r.ctx)
			applying.ctx = ctx
			ended := make(chan error, 1)
			go func() { ended <- applying.apply([]topology.RingID{11}, partitioned(service, 12, 13)) }()
			r.await("the move stalls", stalled.Load)
			interrupt()
			if err := <-ended; !errors.Is(err, context.Canceled) {
				t.Fatalf("the change ended with %v", err)
			}

			restored := r.restored(r.backUp(), DevConfig{File: r.file(partitioned(service, c.goal...)), Services: wordSets(nil)}).Service("words")
			for i := range words {
				if has, err := restored.Query(r.ctx, fmt.Append(nil, i), fmt.Sprint(i)); err != nil || string(has[0]) != "true" {
					t.Fatalf("for word %d it has %q: %v", i, has, err)
				}
			}
		})
	}
}

func TestAMachineThatIsNoMoverKeepsItsPartitions(t *testing.T) {
	t.Parallel()
	const service = "services:\n  words:"
	r := newRig(t, partitioned(service, 11))
	r.cfg.Services = map[string]services.Factory{"words": func(p services.Partition) (services.StateMachine, error) {
		m, err := wordSets(nil)["words"](p)
		return struct{ services.StateMachine }{m}, err
	}}
	r.start(1)
	if err := r.apply(nil, partitioned(service, 11, 12)); !errors.Is(err, change.ErrRefused) || !strings.Contains(err.Error(), "no services.Mover") {
		t.Fatal(err)
	}
}

// A node that lags could head an archive with a list that lacks a partition to which keys have moved.
func TestNoArchiveHasAnOlderListOfPartitionsThanItsImages(t *testing.T) {
	t.Parallel()
	r := startRig(t, partitioned("store:", 11))
	r.must(r.apply(nil, partitioned("store:", 11, 12)))
	reg := r.local.Open()
	defer func() { r.must(reg.Close()) }()
	s, err := reg.Survey(r.ctx)
	r.must(err)
	older := s.Cluster.Clone()
	older.Services[0].Generation--
	r.must(reg.Publish(r.ctx, s.Revision, older, nil))
	r.await("the node has the older list", func() bool { return r.nodes[1].member.Load().host.Cluster().Equal(older) })
	in, err := r.via(1).Backup(r.ctx)
	r.must(err)
	defer in.Close()
	if _, err := io.ReadAll(in); err == nil || !strings.Contains(err.Error(), "the list of partitions changed") {
		t.Fatalf("the backup ended with %v", err)
	}
}
