package client_test

import (
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
)

func movingStore(t *testing.T, reply client.ReplyMode, froms ...string) (*servertest.Store, *client.Client) {
	s := servertest.NewStore(t, topology.Service{Range: true, Partitions: servertest.Ranged(froms...)})
	return s, open(t, client.Config{Addrs: []string{s.Addr}, Reply: reply})
}

func addOne(t *testing.T, s *client.Store, key string) (string, error) {
	outcomes, err := s.Txn(t.Context(), client.Txn{Ops: []client.Op{client.OpAdd(key, 1)}})
	if err != nil {
		return "", err
	}
	return string(outcomes[0].Value), nil
}

func TestCallersDoNotNoticeKeysMoving(t *testing.T) {
	for _, reply := range []client.ReplyMode{client.ReplyAuto, client.ReplyUDP, client.ReplyThrift} {
		t.Run(string(reply), func(t *testing.T) {
			s := servertest.NewStore(t, topology.Service{Partitions: servertest.Hashed(2)})
			store := open(t, client.Config{Addrs: []string{s.Addr}, Reply: reply}).Store()
			const keys = 16
			for k := range keys {
				is(t, "1")(addOne(t, store, fmt.Sprint(k)))
			}
			stop := make(chan struct{})
			var callers sync.WaitGroup
			for k := range keys {
				callers.Go(func() {
					for n := 2; ; n++ {
						sum, err := addOne(t, store, fmt.Sprint(k))
						e, readErr := store.Read(t.Context(), fmt.Sprint(k))
						count, _, countErr := store.Count(t.Context(), client.Range{})
						if want := fmt.Sprint(n); sum != want || string(e.Value) != want || count != keys {
							t.Errorf("add %d: %q, %v; read %q, %v; %d keys, %v", n, sum, err, e.Value, readErr, count, countErr)
							return
						}
						select {
						case <-stop:
							return
						default:
						}
					}
				})
			}
			for _, n := range []int{5, 3} {
				s.Change(servertest.Hashed(n), func() {
					before := s.Refusals.Load()
					servertest.Eventually(t, "a call is refused", func() bool { return s.Refusals.Load() > before || t.Failed() })
				})
			}
			close(stop)
			callers.Wait()
		})
	}
}

func TestAClientReturnsToTheDirectPathAfterAMove(t *testing.T) {
	s, c := movingStore(t, client.ReplyThrift, "", "m")
	ctx, store := t.Context(), c.Store()
	is(t, "1")(addOne(t, store, "a"))
	is(t, 0)(c.Service("own").PartitionOf(ctx, "a"))
	s.Change(servertest.Ranged(servertest.Removed, "m", "f", ""), nil)

	is(t, "2")(addOne(t, store, "a"))
	refusals := s.Refusals.Load()
	is(t, "3")(addOne(t, store, "a"))
	runs := s.Runs()
	if last, epoch := runs[len(runs)-1], s.Table().Epoch; last.Rerouted || servertest.OpenedIn(last.Session) != epoch || s.Refusals.Load() != refusals {
		t.Errorf("in epoch %d: %+v", epoch, last)
	}
	is(t, []client.StorePartition{{Index: 1}, {Index: 2}, {Index: 3, Keys: 1, Bytes: 66}})(store.Partitions(ctx))
	servertest.Eventually(t, "PartitionOf follows", func() bool {
		p, _ := c.Service("own").PartitionOf(ctx, "a")
		return p == 3
	})
}

func TestALostReplyAcrossAMoveRunsOnce(t *testing.T) {
	s, c := movingStore(t, client.ReplyThrift, "")
	loseAndSplitAt := func(from string) {
		other := open(t, client.Config{Addrs: []string{s.Addr}}).Store()
		s.Lose.Store(new(func() {
			s.Change(servertest.Ranged("", from), nil)
			if _, err := other.Read(t.Context(), "k"); err != nil { // so the node knows the retry to be stale
				t.Error(err)
			}
		}))
	}
	loseAndSplitAt("b")
	is(t, "1")(addOne(t, c.Store(), "k"))

	// So does a command that the node cannot see into, which the client routes again by its keys.
	add := &storecmd.Command{Kind: storecmd.Txn, Ops: []storecmd.Op{{Kind: storecmd.Add, Key: "k", Delta: 1}}}
	apply := func() (string, error) {
		results, err := c.Service("own").Apply(t.Context(), add.Encode(), "k")
		if err != nil {
			return "", err
		}
		r, err := add.Answer(results)
		must(t, err)
		return string(r.Outcomes[0].Value), nil
	}
	loseAndSplitAt("t")
	is(t, "2")(apply())
	is(t, "3")(apply())
}

func TestATransactionsSnapshotIsCurrentInKeysThatHaveMoved(t *testing.T) {
	s, c := movingStore(t, client.ReplyThrift, "", "m")
	ctx, store, moved := t.Context(), c.Store(), false
	is(t, "1")(addOne(t, store, "a"))
	_, err := store.Transact(ctx, func(tx *client.Tx) error {
		if _, err := tx.Read("a"); err != nil {
			return err
		}
		if !moved { // the write stands for one that the first partition's revision does not cover
			moved = true
			is(t, "1")(addOne(t, store, "n"))
			s.Change(servertest.Ranged("", "t"), nil)
			is(t, "1")(addOne(t, store, "z"))
		}
		_, err := tx.Read("n")
		return err
	})
	must(t, err)
}

func TestARangeThatEndsAtABoundaryLeavesOutItsOwner(t *testing.T) {
	s, c := movingStore(t, client.ReplyThrift, "")
	s.Change(servertest.Ranged("b", ""), nil)
	_, err := c.Store().Do(t.Context(), client.OpDeleteRange(client.Range{Prefix: "a"}))
	if runs := s.Runs(); err != nil || !slices.Equal(runs[0].Partitions, []int{1}) {
		t.Fatal(runs, err)
	}
}
