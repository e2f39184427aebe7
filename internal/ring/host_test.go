package ring

import (
	"errors"
	"log/slog"
	"net"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/store"
	"github.com/mrpd/mrpd/internal/transport"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func await(t *testing.T, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !ok(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("timed out waiting for " + what)
		}
	}
}

const testCache = 1 << 20

// loneHost returns a node that is the only member of so many rings, once they are ready.
func loneHost(t *testing.T, rings int) *Host {
	t.Helper()
	logger, self := slog.New(slog.DiscardHandler), []topology.NodeID{1}
	cluster := &topology.Cluster{Level: topology.Level2, Merge: topology.Merge{M: 1, Delta: 5 * time.Millisecond, Lambda: 1e6}}
	for i := range topology.RingID(rings) {
		cluster.Rings = append(cluster.Rings, topology.Ring{ID: i + 1, Acceptors: self, Proposers: self, Storage: topology.Sync, Batch: 1 << 20})
	}
	folder, err := store.OpenFolder(t.TempDir(), 1)
	must(t, err)
	must(t, folder.Raise(topology.Level2))
	disk, err := store.OpenDisk(folder, "", store.Options{Logger: logger})
	must(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	peers := transport.New(transport.Config{Self: 1, Listener: listener, Logger: logger, Levels: fixedLevel{}})
	tuning := paxos.DefaultTuning()
	tuning.Rest = 50 * time.Millisecond
	h, err := Open(Config{
		Self: 1, Cluster: cluster, Revision: 1, Transport: peers, Tuning: tuning, Cache: testCache, Logger: logger,
		Disk: func(string) (*store.Disk, error) { return disk, nil }, Fatal: func(err error) { t.Error(err) },
	})
	must(t, err)
	t.Cleanup(func() {
		h.Close()
		must(t, errors.Join(peers.Close(), disk.Close(), folder.Close()))
	})
	await(t, "the rings", func() bool { return h.Ready() == nil })
	return h
}

// submit sends so many messages to each of rings in one pass, and waits for them.
func submit(t *testing.T, messages, size int, rings ...*Ring) {
	t.Helper()
	outcomes := make(chan error, messages*len(rings))
	rings[0].host.Pass(func() {
		for i := range cap(outcomes) {
			run := paxos.Run{Messages: [][]byte{make([]byte, size)}}
			if err := rings[i%len(rings)].Submit(run, func(_ paxos.Verdict, err error) { outcomes <- err }); err != nil {
				outcomes <- err
			}
		}
	})
	for range cap(outcomes) {
		must(t, <-outcomes)
	}
}

func awaitRest(t *testing.T, h *Host) {
	t.Helper()
	for _, r := range h.Rings() {
		await(t, "a ring to rest", r.resting.Load)
	}
}

func TestAPassMakesOneBatchForEachRingAndOneSyncForAll(t *testing.T) {
	h := loneHost(t, 32)
	awaitRest(t, h) // so that nothing is being written
	h.stop()        // and no tick ends a pass of its own
	h.wg.Wait()
	syncs, before := h.Disks()[0].Syncs, h.Status()
	submit(t, 10, 1, h.Rings()...)
	for i, s := range h.Status() {
		if batches := s.Decided - before[i].Decided; batches != 1 || s.Seq != 10 {
			t.Errorf("ring %d ordered %d messages in %d batches", s.ID, s.Seq, batches)
		}
	}
	if n := h.Disks()[0].Syncs - syncs; n != 1 {
		t.Errorf("the pass took %d syncs", n)
	}
}

func TestASkipWakesOnlyTheReadersThatAskedForIt(t *testing.T) {
	h := loneHost(t, 1)
	r := h.Rings()[0]
	caughtUp := func() *Reader {
		rd, err := h.NewReader([]Start{{Ring: 1}}, 1<<20)
		must(t, err)
		t.Cleanup(rd.Close)
		_, _, _, err = rd.Next(t.Context())
		must(t, err)
		return rd
	}
	waiting, late, other := caughtUp(), caughtUp(), caughtUp()
	goal := merge.Position{Slot: r.Progress().Frontier + 1e6, Ring: 1}
	waiting.Reach(goal)
	await(t, "the skip", func() bool { return merge.Slot(r.frontier.Load()) >= goal.Slot && len(waiting.Wake()) == 1 })
	if late.Reach(goal); len(late.Wake()) == 0 {
		t.Error("a reader is left waiting for a skip that came just before it asked")
	}
	if len(other.Wake()) != 0 {
		t.Error("a skip woke a reader that had no use for it")
	}
	submit(t, 1, 1, r)
	await(t, "a message to wake a reader", func() bool { return len(other.Wake()) == 1 })
}

func TestRingsShareOneCacheAndIdleOnesLendTheirPart(t *testing.T) {
	const size = 16 << 10
	h := loneHost(t, 16)
	cached := func(rings ...*Ring) (bytes int) {
		for _, r := range rings {
			bytes += inspect(r, func(c *paxos.Core) int { return c.Evict(h.cfg.Tuning.Cache) })
		}
		return bytes
	}
	for range 16 {
		submit(t, 1, size, h.Rings()...)
	}
	if got := cached(h.Rings()...); got > testCache {
		t.Errorf("the rings keep %d bytes of recent entries, and may keep %d", got, testCache)
	}
	await(t, "the loans to be recalled", func() bool { return h.cache.lent.Load() < h.cache.half/2 })
	busy := h.Rings()[0]
	await(t, "a busy ring to borrow", func() bool {
		submit(t, 1, size, busy)
		return cached(busy) > testCache/4
	})
}

func TestANewHistoryStartsAboveTheHorizonOfARingThatHasNoCoordinatorYet(t *testing.T) {
	h := loneHost(t, 2)
	forgetful, other := h.Rings()[0], h.Rings()[1]
	horizon := other.Progress().Decided.Horizon + merge.Slots(h.Cluster().Merge.Lambda, time.Hour)

	// The other ring opens a log that goes far ahead, and takes no step.
	other.suspend("it restarts")
	cfg := *other.config.Load()
	cfg.spec.Acceptors = []topology.NodeID{1, 2, 3}
	other.config.Store(&cfg)
	_, err := other.acceptor.Load().log.Discard()
	must(t, err)
	last := paxos.Header{Instance: 1, Ballot: 1, Slot: 1, Horizon: horizon}
	must(t, other.resume(paxos.Stored{Promise: paxos.Promise{Forgot: true}, Base: last, Snapshot: paxos.Snapshot{Decided: last}}))
	other.suspend("it has yet to elect")

	inMemory := *forgetful.config.Load() // only such a ring forks without an operator
	inMemory.spec.Storage = topology.Memory
	forgetful.config.Store(&inMemory)
	forgetful.checkDamage(store.ErrDamaged)
	await(t, "a new history", func() bool { return forgetful.Progress().Fork.History > 0 })
	submit(t, 1, 1, forgetful)
	if slot := forgetful.Progress().Decided.Slot; slot <= horizon {
		t.Errorf("the new history is at slot %d, and readers may have passed %d", slot, horizon)
	}
}

func TestAServicesRingIsTrimmedOnlyThroughItsTrimPoint(t *testing.T) {
	r := loneHost(t, 1).Rings()[0]
	cfg := *r.config.Load()
	cfg.spec.Service = topology.StoreService
	r.config.Store(&cfg)
	submit(t, 1, 1, r)
	first := r.Progress().Decided.DataSlot
	submit(t, 1, 1, r)
	r.SetTrimPoint(first)
	await(t, "a trim", func() bool { return r.Progress().Base.Seq > 0 })
	r.trim(r.acceptor.Load().log) // in case the first sweep came before the second message
	if base := r.Progress().Base; base.Seq != 1 {
		t.Errorf("it is trimmed through message %d", base.Seq)
	}
}
