package test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
)

func TestDisks(t *testing.T) {
	t.Parallel()
	shareZooKeeper(t, map[string]func(*testing.T, *zktest.Server){
		"PowerLoss":       func(t *testing.T, zk *zktest.Server) { powerLoss(t, zk, "") },
		"PowerLossBadger": func(t *testing.T, zk *zktest.Server) { powerLoss(t, zk, "badger") },
		"Full":            fullDisk,
		"NoByteLeft":      noByteLeft,
		"Hung":            hungDisk,
	})
}

// onVolume starts a small cluster, with some nodes' folders on one volume.
func onVolume(t *testing.T, zk *zktest.Server, engine string, ids ...uint32) (*records, *volume) {
	v := newVolume(t)
	s := withEngine(t, zk, engine)
	v.hold(s, ids...)
	s.must(s.Up(s.ctx))
	return &records{scenario: s}, v
}

func powerLoss(t *testing.T, zk *zktest.Server, engine string) {
	r, v := onVolume(t, zk, engine, 1, 2, 3)
	r.startLoad(r.Endpoints, 3) // in flight when the power goes
	r.step("lose power", func() error {
		r.add(1, 10)
		_, err := r.connect(r.Node(1).Endpoint, patience).Multicast(r.ctx, 2, []byte("async"))
		r.must(errors.Join(err, r.KillAll()))
		v.losePower()
		return r.rejoin()
	})
	r.check(r.Endpoints)
	for _, e := range r.Endpoints {
		r.want(e.ID)
	}
	// The async ring cannot know what it has lost, and must say so.
	r.must(r.WaitStatus(r.ctx, func(s *client.Status) error {
		for _, ring := range s.Rings {
			if ring.Lossy != (ring.Storage == "async") {
				return fmt.Errorf("%s ring %d has lossy = %v", ring.Storage, ring.ID, ring.Lossy)
			}
		}
		return nil
	}))
}

func fullDisk(t *testing.T, zk *zktest.Server) {
	r, v := onVolume(t, zk, "", 1, 2, 3)
	r.add(1, 3)
	c := r.connect(r.Node(1).Endpoint, patience)
	queue := c.Deliver(client.Subscription{Groups: []uint32{3}, Subscriber: "worker"})
	r.must(queue.Ack(r.ctx, ""))
	for range 20 {
		_, err := c.Multicast(r.ctx, 3, make([]byte, 1<<20))
		r.must(err)
	}

	v.fill(120 << 20) // within the reserve
	r.must(r.WaitProblem(r.ctx, "disk", "full"))
	wantRefusals := func() {
		t.Helper()
		hasty := r.connect(r.Node(1).Endpoint, time.Nanosecond)
		_, multicast := hasty.Multicast(r.ctx, 1, []byte("refused"))
		_, put := hasty.Store().Put(r.ctx, "0", []byte("refused"))
		_, appended := hasty.Log().Append(r.ctx, "records", []byte("refused"))
		for _, err := range []error{multicast, put, appended} {
			if !errors.Is(err, client.ErrUnavailable) {
				t.Fatalf("a write to a full disk got %v, want Unavailable", err)
			}
			wantText(t, err.Error(), "the disk of node 1 is full")
		}
	}
	wantRefusals()
	r.want(2)

	t.Log("every node restarts on the full disk")
	for _, e := range r.Endpoints {
		r.must(r.Node(e.ID).Terminate(r.ctx))
	}
	r.must(r.StartAll())
	r.want(1)
	wantRefusals()

	t.Log("an acknowledgement makes room")
	end, err := c.End(r.ctx, 3)
	r.must(err)
	r.must(queue.Ack(r.ctx, end))
	r.add(1, 3)
	r.want(3)
}

// Another program takes even the reserve, so that checkpoints and segments fail too.
// The node carries on unless it has a promise to record, which may be at any time.
func noByteLeft(t *testing.T, zk *zktest.Server) {
	r, v := onVolume(t, zk, "", 3)
	n := r.Node(3)
	// untilOrExit waits for a condition. If the node exits first, it must name the cause.
	untilOrExit := func(wait func(context.Context) error) (running bool) {
		t.Helper()
		ctx, cancel := context.WithCancel(r.ctx)
		process, exit := n.Process, make(chan error)
		go func() { err := process.Wait(ctx); cancel(); exit <- err }()
		err := wait(ctx)
		cancel()
		if exitErr := <-exit; err != nil {
			wantFailure(t, exitErr, "no space left on device")
		}
		return err == nil
	}
	saysFull := func(ctx context.Context) error { return r.Only(3).WaitProblem(ctx, "full disk") }

	r.add(3, 3)
	empty := v.fill(0)
	r.add(1, 10)
	if untilOrExit(saysFull) {
		_ = n.Kill() // it may have just exited
	}
	r.must(n.Start())
	untilOrExit(saysFull)
	r.add(1, 3)

	empty()
	if !untilOrExit(r.WaitSettled) {
		r.must(r.rejoin())
	}
	r.must(r.Node(1).Kill()) // so that its vote is needed
	r.add(3, 3)
	r.want(3)
}

func hungDisk(t *testing.T, zk *zktest.Server) {
	r, v := onVolume(t, zk, "", 1) // which every ring prefers as its coordinator
	r.startLoad(r.Endpoints, 3)
	r.add(1, 3)
	thaw := v.freeze()
	r.add(2, 3)
	r.must(r.load.Progress(r.ctx))
	r.want(3)
	thaw()
	r.must(r.WaitJoined(r.ctx))
	r.kill(2)
	r.add(1, 3)
	r.want(1)
	r.check(r.Without(2))
}
