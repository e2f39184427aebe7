package backup_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/backup"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/node"
	"github.com/mrpd/mrpd/services"
	"github.com/mrpd/mrpd/test/harness"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func value[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T { t.Helper(); must(t, err); return v }
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}

func begin(t *testing.T) context.Context {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// A journal is a user's service that keeps its commands in a file.
type journal struct {
	path string
	text []byte
}

func (j *journal) Apply(command []byte) ([]byte, error) {
	j.text = append(j.text, command...)
	return nil, nil
}
func (j *journal) Query([]byte) ([]byte, error) { return j.text, nil }
func (j *journal) Snapshot() (services.Snapshot, error) {
	return &journal{j.path, slices.Clip(j.text)}, nil
}
func (j *journal) Close() error { return nil }
func (j *journal) Release()     {}

func (j *journal) Save(io.Writer) ([]services.File, error) {
	f, err := os.OpenFile(j.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	_, err = f.Write(j.text)
	sum := crc32.Checksum(j.text, crc32.MakeTable(crc32.Castagnoli))
	return []services.File{{Name: filepath.Base(j.path), Size: int64(len(j.text)), Checksum: sum}}, errors.Join(err, f.Close())
}

func (j *journal) Restore(r io.Reader) (err error) {
	if r != nil {
		j.text, err = os.ReadFile(j.path)
	}
	return err
}

// startDev starts a cluster from file, or the one in dir if file is empty.
func startDev(ctx context.Context, t *testing.T, dir, file string) (*node.Dev, *client.Client) {
	t.Helper()
	cfg := node.DevConfig{Dir: dir, Services: map[string]services.Factory{
		"journal": func(p services.Partition) (services.StateMachine, error) {
			return &journal{path: filepath.Join(p.Dir, "text")}, nil
		},
	}}
	if file != "" {
		cfg.File = filepath.Join(t.TempDir(), "cluster.yaml")
		must(t, os.WriteFile(cfg.File, []byte(file), 0o600))
	}
	dev := value(node.StartDev(ctx, cfg))(t)
	c := value(client.New(client.Config{Addrs: dev.ClientAddrs(), GiveUpAfter: time.Minute}))(t)
	t.Cleanup(func() { must(t, errors.Join(c.Close(), dev.Close())) })
	return dev, c
}

func restore(ctx context.Context, t *testing.T, archive []byte) *client.Client {
	t.Helper()
	dir := t.TempDir()
	value(node.Restore(ctx, node.RestoreConfig{Archive: bytes.NewReader(archive), Dir: dir}))(t)
	_, c := startDev(ctx, t, dir, "")
	return c
}

func take(ctx context.Context, t *testing.T, c *client.Client) []byte {
	t.Helper()
	r := value(c.Backup(ctx))(t)
	defer r.Close()
	return value(io.ReadAll(r))(t)
}

// wantDelivered checks a subscription's messages, as "group/seq:data", and returns them.
func wantDelivered(ctx context.Context, t *testing.T, c *client.Client, sub client.Subscription, want ...string) (all []client.Message) {
	t.Helper()
	var got []string
	for m, err := range c.Deliver(sub).All(ctx) {
		must(t, err)
		all, got = append(all, m), append(got, fmt.Sprintf("%d/%d:%.10s", m.Group, m.Seq, m.Data))
	}
	if !slices.Equal(got, want) {
		t.Fatalf("%+v delivered %q, want %q", sub, got, want)
	}
	return all
}

const everyKind = `
rings:
  - {id: 1, acceptors: [1, 2, 3], learners: [1, 2, 3]}
  - {id: 2, acceptors: [1, 2, 3], learners: [1, 2, 3], storage: memory}
  - {id: 3, acceptors: [2], learners: [1, 2], storage: async}
  - {id: 10, acceptors: [1, 2, 3], storage: memory}
services:
  journal: {partitions: [{ring: 10, replicas: [2, 3]}]}
merge: {m: 3}
`

func TestEveryKindOfRingAndAServiceOfOnesOwn(t *testing.T) {
	ctx := begin(t)
	_, old := startDev(ctx, t, t.TempDir(), everyKind)
	send := func(c *client.Client, group uint32, text string) {
		value(c.Multicast(ctx, group, []byte(text)))(t)
		value(c.End(ctx, 1, 2, 3))(t) // so that the next comes later in the merge, whatever its group
	}
	must(t, old.ChangeSubscription(ctx, "mover", []uint32{1}, nil))
	send(old, 1, "a")
	send(old, 2, "b")
	must(t, old.ChangeSubscription(ctx, "mover", []uint32{2}, []uint32{1}))
	send(old, 1, "c")
	send(old, 2, "d")
	send(old, 3, "e")
	fixed := client.Subscription{Groups: []uint32{1, 2, 3}, Subscriber: "fixed"}
	all := wantDelivered(ctx, t, old, fixed, "1/1:a", "2/1:b", "1/2:c", "2/2:d", "3/1:e")
	must(t, old.Deliver(fixed).Ack(ctx, all[1].Cursor))
	value(old.Service("journal").Apply(ctx, []byte("before ")))(t)
	archive := take(ctx, t, old)
	send(old, 1, "too late")
	value(old.Service("journal").Apply(ctx, []byte("too late ")))(t)

	// A restored cluster can be backed up in its turn.
	c := restore(ctx, t, take(ctx, t, restore(ctx, t, archive)))
	send(c, 2, "f")
	wantDelivered(ctx, t, c, fixed, "1/2:c", "2/2:d", "3/1:e", "2/3:f")
	wantDelivered(ctx, t, c, client.Subscription{Subscriber: "mover"}, "1/1:a", "2/2:d", "2/3:f")
	value(c.Service("journal").Apply(ctx, []byte("after")))(t)
	if got := value(c.Service("journal").Query(ctx, nil))(t); string(got[0]) != "before after" {
		t.Fatalf("the journal has %q", got)
	}
	_, err := c.Deliver(client.Subscription{Groups: []uint32{1}, Cursor: all[0].Cursor}).Read(ctx)
	wantError(t, err, "belongs to another cluster")
}

func TestNeitherClockNorAgeLosesAMessage(t *testing.T) {
	ctx := begin(t)
	c := restore(ctx, t, backup.GroupArchive(t, merge.Slots(1e6, time.Since(merge.Epoch)+1000*time.Hour), time.Now().Add(-1000*time.Hour)))
	group := client.Subscription{Groups: []uint32{1}}
	group.Cursor = wantDelivered(ctx, t, c, group, "1/8:eight", "1/9:nine")[1].Cursor
	// This much wakes the janitor at once, and the backup gives it time.
	value(c.Multicast(ctx, 1, bytes.Repeat([]byte("ten..."), 1500<<10)))(t)
	wantDelivered(ctx, t, c, group, "1/10:ten...ten.")
	if got := value(backup.Check(bytes.NewReader(take(ctx, t, c))))(t).Groups[0]; got.OldestSeq != 8 || got.Seq != 10 {
		t.Fatalf("the group has %+v", got)
	}
}

// A slow backup keeps what retention would trim, and no longer once it is closed.
func TestBackupHoldsTheLog(t *testing.T) {
	ctx := begin(t)
	_, c := startDev(ctx, t, t.TempDir(), `
rings:
  - {id: 1, acceptors: [1], learners: [1], storage: memory, retention: {acked: true}}
  - {id: 2, acceptors: [1], learners: [1], storage: memory}
  - {id: 3, acceptors: [1], learners: [1], storage: memory, retention: {acked: true}}
`)
	value(c.Multicast(ctx, 2, make([]byte, 12<<20)))(t) // more than the streams buffer
	value(c.Multicast(ctx, 3, []byte("kept")))(t)
	slow, abandoned := value(c.Backup(ctx))(t), value(c.Backup(ctx))(t)
	var archive bytes.Buffer
	value(io.CopyN(&archive, slow, 1))(t)
	value(io.CopyN(io.Discard, abandoned, 1))(t)
	trimmed := func(group uint32) {
		must(t, harness.Eventually(ctx, func() error {
			if r := value(c.Status(ctx))(t).Rings[group-1]; r.OldestSeq <= r.Seq {
				return fmt.Errorf("group %d still has message %d", group, r.OldestSeq)
			}
			return nil
		}))
	}
	// Group 1 has been read, so its trimming shows that the janitor has been round.
	for range 2 {
		value(c.Multicast(ctx, 1, []byte("after the cut")))(t)
		must(t, c.Deliver(client.Subscription{Groups: []uint32{1, 3}, Subscriber: "late"}).Ack(ctx, value(c.End(ctx, 1, 3))(t)))
		trimmed(1)
	}
	value(io.Copy(&archive, slow))(t)
	if got := value(backup.Check(&archive))(t).Groups; got[0].Seq != 0 || got[2].OldestSeq != 1 || got[2].Seq != 1 || len(got[2].Subscribers) != 0 {
		t.Fatalf("the groups have %+v", got)
	}
	must(t, abandoned.Close())
	trimmed(3)
}

// A failingReader fails partway through one pass over an archive.
type failingReader struct {
	io.ReaderAt
	passes, failAt int
}

func (r *failingReader) ReadAt(p []byte, offset int64) (int, error) {
	if offset == 0 {
		r.passes++
	} else if r.passes == r.failAt {
		return 0, errors.New("interrupted")
	}
	return r.ReaderAt.ReadAt(p, offset)
}

func TestInterruptedRestore(t *testing.T) {
	ctx := begin(t)
	_, old := startDev(ctx, t, t.TempDir(), everyKind)
	value(old.Multicast(ctx, 1, []byte("a")))(t)
	value(old.Multicast(ctx, 3, make([]byte, 200<<10)))(t) // the failure falls in here
	archive, other := take(ctx, t, old), take(ctx, t, old)

	cfg := node.RestoreConfig{Dir: t.TempDir(), Archive: &failingReader{ReaderAt: bytes.NewReader(archive), failAt: 3}}
	_, err := node.Restore(ctx, cfg)
	wantError(t, err, "restoring node 2: interrupted")
	_, err = node.StartDev(ctx, node.DevConfig{Dir: cfg.Dir})
	wantError(t, err, "has not been restored")
	_, err = node.Restore(ctx, node.RestoreConfig{Dir: cfg.Dir, Archive: bytes.NewReader(other)})
	wantError(t, err, "is not empty")

	value(node.Restore(ctx, cfg))(t)
	_, err = node.Restore(ctx, cfg)
	wantError(t, err, "is not empty")
	_, c := startDev(ctx, t, cfg.Dir, "")
	wantDelivered(ctx, t, c, client.Subscription{Groups: []uint32{1, 2}}, "1/1:a")
	if seq := value(c.Multicast(ctx, 3, nil))(t); seq != 2 {
		t.Fatalf("group 3 goes on at %d", seq)
	}
}
