package test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/internal/cluster/backup"
	"github.com/mrpd/mrpd/test/harness"
)

const (
	apart    = "test/testdata/apart.yaml"
	together = "test/testdata/together.yaml"
)

// A bank is a load whose every transfer and append spans partitions. It also multicasts,
// and counts in two keys, one after the other.
type bank struct {
	*client.Client
	transfers, appends, messages, pairs, scans atomic.Int64 // acknowledged
}

// floors are how many of each a backup must hold.
type floors struct{ transfers, appends, messages int64 }

func (b *bank) floors() floors {
	return floors{b.transfers.Load(), b.appends.Load(), b.messages.Load()}
}

func (tr *trial) connectAll(addrs []string) *client.Client {
	return tr.newClient(client.Config{Addrs: addrs, GiveUpAfter: time.Minute})
}

func (b *bank) transfer(ctx context.Context) error {
	amount, account := rand.Int64N(1000), func() string { return fmt.Sprint("account-", rand.IntN(16)) }
	_, err := b.Store().Txn(ctx, client.Txn{Ops: []client.Op{client.OpAdd(account(), -amount), client.OpAdd(account(), amount), client.OpAdd("transfers", 1)}})
	return err
}

func (b *bank) append(ctx context.Context) error {
	_, err := b.Log().MultiAppend(ctx, []string{"left", "right"}, fmt.Append(nil, rand.Uint64()))
	return err
}

// Keys a and z of a pair are in different partitions. Each is set to 1, 2, 3 and so on, a first.
const keyA, keyZ = "count/a", "count/z"

// checkPair fails unless one scan finds the pair as it has been at some time.
func checkPair(ctx context.Context, c *client.Client) error {
	values := map[string]int{}
	for e, err := range c.Store().Scan(ctx, client.Range{Prefix: "count/", PageBytes: 1}) {
		if err == nil {
			values[e.Key], err = strconv.Atoi(string(e.Value))
		}
		if err != nil {
			return err
		}
	}
	if a, z := values[keyA], values[keyZ]; z != a && z != a-1 {
		return fmt.Errorf("a is %d and z is %d, which they never were", a, z)
	}
	return nil
}

// run runs the load until stop is called, and returns once some of each kind has passed.
// Another client writes z, so that no causal position orders it after a.
func (b *bank) run(tr *trial, other *client.Client) (stop func()) {
	var work errgroup.Group
	var stopped atomic.Bool
	repeat := func(count *atomic.Int64, do func(context.Context) error) {
		work.Go(func() error {
			for ; !stopped.Load(); count.Add(1) {
				if err := do(tr.ctx); err != nil {
					return err
				}
			}
			return nil
		})
	}
	for range 4 {
		repeat(&b.transfers, b.transfer)
		repeat(&b.appends, b.append)
	}
	repeat(&b.messages, func(ctx context.Context) error {
		_, err := b.Multicast(ctx, 2, fmt.Append(nil, b.messages.Load()+1))
		return err
	})
	repeat(&b.pairs, func(ctx context.Context) error {
		value := fmt.Append(nil, b.pairs.Load()+1)
		_, err := b.Store().Put(ctx, keyA, value)
		if err == nil {
			_, err = other.Store().Put(ctx, keyZ, value)
		}
		return err
	})
	repeat(&b.scans, func(ctx context.Context) error { return checkPair(ctx, b.Client) })
	tr.must(harness.Eventually(tr.ctx, func() error {
		if f := b.floors(); min(f.transfers, f.appends, f.messages, b.pairs.Load()) < 20 {
			return fmt.Errorf("the load has got to %+v", f)
		}
		return nil
	}))
	return func() { stopped.Store(true); tr.must(work.Wait()) }
}

// audit checks that nothing is half done, and returns how much has been.
func (tr *trial) audit(c *client.Client, least floors) (found floors) {
	tr.t.Helper()
	tr.must(checkPair(tr.ctx, c))
	var total int64
	for e, err := range c.Store().Scan(tr.ctx, client.Range{}) {
		tr.must(err)
		n, err := strconv.ParseInt(string(e.Value), 10, 64)
		if tr.must(err); e.Key == "transfers" {
			found.transfers = n
		} else if strings.HasPrefix(e.Key, "account-") {
			total += n
		}
	}
	logs := map[string][]string{}
	for _, name := range []string{"left", "right"} {
		for e, err := range c.Log().Range(tr.ctx, name, 0) {
			tr.must(err)
			logs[name] = append(logs[name], string(e.Value))
		}
	}
	found.appends = int64(len(logs["left"]))
	for m, err := range c.Deliver(client.Subscription{Groups: []uint32{2}}).All(tr.ctx) {
		tr.must(err)
		if found.messages++; m.Seq != uint64(found.messages) || string(m.Data) != fmt.Sprint(m.Seq) {
			tr.t.Fatalf("message %d has seq %d and says %q", found.messages, m.Seq, m.Data)
		}
	}
	if total != 0 || !slices.Equal(logs["left"], logs["right"]) {
		tr.t.Fatalf("the accounts add up to %d, and the logs have %d and %d entries", total, len(logs["left"]), len(logs["right"]))
	}
	if found.transfers < least.transfers || found.appends < least.appends || found.messages < least.messages {
		tr.t.Fatalf("found %+v, but %+v were acknowledged", found, least)
	}
	return found
}

// goOn audits a restored cluster, and checks that it goes on from there.
func (tr *trial) goOn(addrs []string, least floors) floors {
	tr.t.Helper()
	b := &bank{Client: tr.connectAll(addrs)}
	was := tr.audit(b.Client, least)
	_, err := b.Multicast(tr.ctx, 2, fmt.Append(nil, was.messages+1))
	tr.must(errors.Join(err, b.transfer(tr.ctx), b.append(tr.ctx)))
	want := floors{was.transfers + 1, was.appends + 1, was.messages + 1}
	if got := tr.audit(b.Client, want); got != want {
		tr.t.Fatalf("found %+v, want %+v", got, want)
	}
	return want
}

func (tr *trial) cli(stdin string, args ...string) string {
	tr.t.Helper()
	out, err := mrpd.Run(tr.ctx, strings.NewReader(stdin), args...)
	tr.must(err)
	return out
}

func TestBackupDuringTransfers(t *testing.T) {
	t.Parallel()
	zk := zktest.Start(t)
	s := newScenario(t, zk, apart)
	s.must(s.Up(s.ctx))
	addr, dir := "--addr="+strings.Join(s.Addrs(), ","), t.TempDir()
	s.cli("one\ntwo\nthree\n", "multicast", "1", addr)
	wantLines(t, "the subscriber", s.cli("", "deliver", "1", "--name=billing", "--count=2", addr), "one\ntwo\n")

	b := &bank{Client: s.connectAll(s.Addrs())}
	for want, key := range []string{keyA, keyZ} {
		if got, err := b.Service("store").PartitionOf(s.ctx, key); err != nil || got != want {
			t.Fatalf("%s is in partition %d (%v)", key, got, err)
		}
	}
	stop := b.run(&s.trial, s.connectAll(s.Only(4).Addrs()))
	// A failover puts the clock of a's ring seconds ahead of z's.
	s.must(s.Node(1).Kill())
	s.must(s.Without(1).WaitReady(s.ctx))
	s.must(s.rejoin())
	first, file := b.floors(), filepath.Join(dir, "archive")
	wantText(t, s.cli("", "backup", file, addr), "verified", "messages 1 to 3; subscribers billing", "log partition 1")
	// The second has to do without the node that served partition 1.
	s.must(s.Node(3).Kill())
	s.must(s.Without(3).WaitReady(s.ctx))
	second := b.floors()
	piped := s.cli("", "backup", "-", addr)
	stop()
	if info, err := os.Stat(file); err != nil || info.Mode().Perm() != 0o600 {
		t.Fatalf("the archive is %v: %v", info, err)
	}
	s.backupFails(file)
	s.must(s.KillAll())

	t.Run("dev", func(t *testing.T) {
		t.Parallel()
		restoreForDev(t, piped, second)
	})
	t.Run("other nodes", func(t *testing.T) {
		t.Parallel()
		restoreOnOtherNodes(newScenario(t, zk, together), file, first)
	})
}

// backupFails takes away a partition's last replica, during one backup and before another.
func (s *scenario) backupFails(file string) {
	c := s.connectAll(s.Only(1).Addrs())
	_, err := c.Multicast(s.ctx, 1, make([]byte, 12<<20)) // more than the nodes read ahead
	s.must(err)
	archive, err := c.Backup(s.ctx)
	s.must(err)
	defer archive.Close()
	var begun bytes.Buffer
	_, err = io.CopyN(&begun, archive, 1)
	s.must(err)
	s.must(s.Node(4).Kill())
	if _, err = backup.Check(io.MultiReader(&begun, archive)); !errors.Is(err, client.ErrUnavailable) {
		s.t.Fatalf("the backup ended with %v", err)
	}

	before, err := os.ReadFile(file)
	s.must(err)
	_, err = mrpd.Run(s.ctx, nil, "backup", file, "--addr", s.Node(1).ClientAddr)
	wantFailure(s.t, err, "Starting again", "can serve it")
	after, _ := os.ReadFile(file)
	if left, _ := filepath.Glob(file + "?*"); !bytes.Equal(before, after) || len(left) > 0 {
		s.t.Fatalf("a failed backup has changed the last one, or left %q", left)
	}
}

func restoreForDev(t *testing.T, archive string, least floors) {
	d := newDev(t)
	tr, data := &trial{t: t, ctx: d.ctx}, d.data()

	flipped := []byte(archive)
	flipped[len(flipped)-100] ^= 4
	for _, bad := range []string{string(flipped), archive[:len(archive)-1], ""} {
		_, err := mrpd.Run(d.ctx, strings.NewReader(bad), "restore", "-", "--data", data)
		wantFailure(t, err, "damaged")
		if _, err := os.Stat(data); err == nil {
			t.Fatal("a damaged archive has made a folder")
		}
	}
	wantText(t, tr.cli(archive, "restore", "-", "--check", "--json"), `"subscribers":["billing"]`)
	tr.cli(archive, "restore", "-", "--data", data)
	_, err := mrpd.Run(d.ctx, strings.NewReader(archive), "restore", "-", "--data", d.dir)
	wantFailure(t, err, "is not empty")

	d.start()
	tr.goOn([]string{d.addr(1)}, least)
	wantLines(t, "the subscriber", d.output(1, "deliver", "1", "--name=billing"), "three\n")
}

func restoreOnOtherNodes(s *scenario, file string, least floors) {
	restore := func(id uint32, dir string) (string, error) {
		return mrpd.Run(s.ctx, nil, "restore", file, "--config", filepath.Join(root, together), "--id", fmt.Sprint(id), "--zookeeper", s.ZooKeeper(), "--data", dir)
	}
	for range 2 {
		out, err := restore(5, s.Node(5).Dir)
		s.must(err)
		wantText(s.t, out, "still to restore: 6,7")
	}
	_, err := restore(5, s.t.TempDir())
	wantFailure(s.t, err, "has had another folder")

	// Empty nodes cannot outvote a restored one, but one can join a restored majority.
	s.must(s.Node(6).Start())
	wantFailure(s.t, s.Node(6).Wait(s.ctx), "node 6 has not been restored")
	_, err = restore(6, s.Node(6).Dir)
	s.must(err)
	s.must(s.rejoin())
	least = s.goOn(s.Only(7).Addrs(), least)

	// Node 5 loses its disk and rebuilds, and then it and node 7 are all that is left.
	s.must(s.Node(5).Terminate(s.ctx))
	_, err = restore(5, s.Node(5).Dir)
	wantFailure(s.t, err, "is not empty")
	s.must(s.Node(5).Wipe())
	s.must(s.rejoin())
	s.must(s.Node(6).Kill())
	s.goOn(s.Only(5).Addrs(), least)
	wantLines(s.t, "the subscriber", s.cli("", "deliver", "1", "--name=billing", "--addr", s.Node(5).ClientAddr), "three\n")
}
