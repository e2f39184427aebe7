package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/node"
)

func grant(t *testing.T, s *client.Store, ttl time.Duration, keys ...string) uint64 {
	t.Helper()
	lease, err := s.Grant(t.Context(), ttl)
	must(t, err)
	for _, key := range keys {
		_, err := s.Do(t.Context(), client.OpPut(key, nil).WithLease(lease.ID))
		must(t, err)
	}
	return lease.ID
}

// deletions returns the keys that go at the next revision that changes any, from one on.
func deletions(t *testing.T, s *client.Store, prefix string, from uint64) (keys []string) {
	t.Helper()
	for event, err := range s.Watch(t.Context(), client.Watch{Prefix: prefix, Revision: from}) {
		must(t, err)
		for _, change := range event.Changes {
			if change.Deleted {
				keys = append(keys, change.Key)
			}
		}
		if len(keys) > 0 {
			break
		}
	}
	return keys
}

func TestLeasesSurviveARestoreAndThenEnd(t *testing.T) {
	t.Parallel()
	ctx, c := t.Context(), open(t, client.Config{Addrs: startDev(t, "").ClientAddrs()})
	keys := []string{"k0", "k1", "k2", "k3", "k4", "k5"} // in both partitions
	long, short := grant(t, c.Store(), time.Hour, "long"), grant(t, c.Store(), 3*time.Second)
	_, err := c.Store().KeepAlive(ctx, short)
	must(t, err)
	var last client.Outcome
	for _, key := range keys {
		last, err = c.Store().Do(ctx, client.OpPut(key, nil).WithLease(short))
		must(t, err)
	}
	backup, err := c.Backup(ctx)
	must(t, err)
	archive, err := io.ReadAll(backup)
	must(t, errors.Join(err, backup.Close()))

	dir := t.TempDir()
	_, err = node.Restore(ctx, node.RestoreConfig{Archive: bytes.NewReader(archive), Dir: dir})
	must(t, err)
	dev, err := node.StartDev(ctx, node.DevConfig{Dir: dir})
	must(t, err)
	defer dev.Close()
	s := open(t, client.Config{Addrs: dev.ClientAddrs()}).Store()
	is(t, keys)(deletions(t, s, "k", last.Revision), nil)
	_ = refused(t, client.ErrNoLease)(s.Renew(ctx, short))
	_ = refused(t, client.ErrNoLease)(s.Do(ctx, client.OpPut("late", nil).WithLease(short)))
	for key, err := range s.LeaseKeys(ctx, long) {
		is(t, "long")(key, err)
	}
	_, err = s.Revoke(ctx, long)
	must(t, err)
	_ = refused(t, client.ErrNotFound)(s.Read(ctx, "long"))
	_, err = c.Store().Read(ctx, "k0") // where it is still renewed
	must(t, err)
}

func awaitLoss(t *testing.T, held context.Context) {
	t.Helper()
	if <-held.Done(); !errors.Is(context.Cause(held), client.ErrLost) {
		t.Fatalf("it ended with %v", context.Cause(held))
	}
}

func TestKeepAliveTellsOfALoss(t *testing.T) {
	t.Parallel()
	dev := startDev(t, "")
	ctx, s := t.Context(), open(t, client.Config{Addrs: dev.ClientAddrs()}).Store()
	revoked, cutOff := grant(t, s, 2*time.Second), grant(t, s, 2*time.Second)
	first, err := s.KeepAlive(ctx, revoked)
	must(t, err)
	second, err := s.KeepAlive(ctx, cutOff)
	must(t, err)
	_, err = s.Revoke(ctx, revoked)
	must(t, err)
	awaitLoss(t, first)
	must(t, dev.Close())
	awaitLoss(t, second) // long before the client gives up
}

// queueAt starts a campaign, and returns once its key is in the store.
func queueAt(t *testing.T, s *client.Store, name string, place int, won func(*client.Lock)) {
	go func() {
		if lock, err := s.Campaign(t.Context(), name, fmt.Append(nil, place), time.Minute); err != nil {
			t.Error(err)
		} else {
			won(lock)
		}
	}()
	for _, err := range s.Watch(t.Context(), client.Watch{Prefix: name + "/"}) {
		must(t, err)
		queued, _, err := s.Count(t.Context(), client.Range{Prefix: name + "/"})
		if must(t, err); queued > place {
			return
		}
	}
}

func TestLocks(t *testing.T) {
	t.Parallel()
	addrs := startDev(t, `
rings: [{id: 1, acceptors: [1], storage: memory}, {id: 2, acceptors: [1], storage: memory}, {id: 3, acceptors: [2], storage: memory}]
store: {shared_ring: 1, partitions: [{ring: 2, replicas: [1]}, {ring: 3, replicas: [2]}]}`).ClientAddrs()
	ctx, s := t.Context(), open(t, client.Config{Addrs: addrs}).Store()
	lock := func(t *testing.T, s *client.Store, name string, ttl time.Duration) *client.Lock {
		l, err := s.Lock(ctx, name, ttl)
		must(t, err)
		return l
	}
	guarded := func(l *client.Lock) ([]client.Outcome, error) {
		return s.Txn(ctx, client.Txn{If: []client.Condition{l.Held()}, Ops: []client.Op{client.OpAdd("k0", 1), client.OpAdd("k1", 1), client.OpAdd("k2", 1)}})
	}

	t.Run("fair, with rising fences", func(t *testing.T) {
		const waiters = 5
		last, turns := lock(t, s, "fair", time.Minute), make(chan *client.Lock)
		for place := 1; place <= waiters; place++ {
			queueAt(t, s, "fair", place, func(l *client.Lock) { turns <- l })
		}
		for place := 1; place <= waiters; place++ {
			must(t, last.Unlock(ctx))
			next := <-turns
			_ = refused(t, client.ErrConflict)(guarded(last))
			_, err := guarded(next)
			must(t, err)
			leader, err := s.Leader(ctx, "fair")
			if must(t, err); string(leader.Value) != fmt.Sprint(place) || leader.CreateRevision != next.Fence || next.Fence <= last.Fence {
				t.Fatalf("turn %d went to %+v, with fence %d after %d", place, leader, next.Fence, last.Fence)
			}
			last = next
		}
		must(t, last.Unlock(ctx))
		_ = refused(t, client.ErrNotFound)(s.Leader(ctx, "fair"))
	})
	t.Run("one holder among racers", func(t *testing.T) {
		var inside sync.Mutex
		var racers sync.WaitGroup
		for i := range 8 {
			s := open(t, client.Config{Addrs: addrs[i%2:][:1]}).Store()
			racers.Go(func() {
				for range 5 {
					l, err := s.Lock(ctx, "race", time.Minute)
					if err != nil || !inside.TryLock() {
						t.Errorf("a second holder, or %v", err)
						return
					}
					_, err = guarded(l)
					inside.Unlock()
					if err = errors.Join(err, l.Unlock(ctx)); err != nil {
						t.Error(err)
					}
				}
			})
		}
		racers.Wait()
	})
	t.Run("a dead holder's lock passes on, and not early", func(t *testing.T) {
		const ttl = time.Second
		c, asked := open(t, client.Config{Addrs: addrs}), time.Now()
		dead := lock(t, c.Store(), "dead", ttl)
		must(t, c.Close())
		must(t, lock(t, s, "dead", time.Minute).Unlock(ctx))
		if took := time.Since(asked); took < ttl || dead.Context().Err() == nil {
			t.Errorf("it passed on after %v, and its holder knows %v", took, context.Cause(dead.Context()))
		}
	})
	t.Run("a holder hears that its key is deleted", func(t *testing.T) {
		l := lock(t, s, "broken", time.Hour)
		must(t, s.Delete(ctx, l.Key))
		awaitLoss(t, l.Context())
	})
	t.Run("a holder that frees its key of the lease has lost the lock", func(t *testing.T) {
		first := lock(t, s, "freed", time.Hour)
		_, err := s.Put(ctx, first.Key, []byte("news"))
		must(t, err)
		_, err = guarded(lock(t, s, "freed", time.Hour))
		must(t, err)
		_ = refused(t, client.ErrConflict)(guarded(first))
		awaitLoss(t, first.Context())
	})
	t.Run("a waiter that gives up leaves, and other keys do not count", func(t *testing.T) {
		_, err := s.Put(ctx, "outer/0", nil)
		must(t, err)
		inner, outer := lock(t, s, "outer/inner", time.Hour), lock(t, s, "outer", time.Hour)
		briefly, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
		defer cancel()
		if _, err := s.Lock(briefly, "outer", time.Hour); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a second caller gets %v", err)
		}
		must(t, errors.Join(outer.Unlock(ctx), inner.Unlock(ctx)))
		must(t, lock(t, s, "outer", time.Hour).Unlock(ctx))
	})
	t.Run("an observer sees each leader", func(t *testing.T) {
		var seen []string
		var l *client.Lock
		for leader, err := range s.Leaders(ctx, "seat") {
			must(t, err)
			if seen = append(seen, string(leader.Value)); len(seen) == 3 {
				break
			} else if l == nil {
				l, err = s.Campaign(ctx, "seat", []byte("me"), time.Hour)
			} else {
				err = l.Unlock(ctx)
			}
			must(t, err)
		}
		is(t, []string{"", "me", ""})(seen, nil)
	})
}
