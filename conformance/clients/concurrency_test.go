// Package clients runs etcd's own clients on mrpd: etcdctl, and the Go client's recipes.
package clients

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"

	"github.com/mrpd/mrpd/conformance/rig"
)

// TestRecipesWithNodesKilled kills each node in turn and then all at once, while workers
// contend for a mutex, for leadership and for some accounts. Every worker must go on each time.
// Meanwhile the store goes from 4 partitions to 6, and then to 3, without the one that kept the leases.
func TestRecipesWithNodesKilled(t *testing.T) {
	cluster := rig.StartCluster(t)
	mutex, election, bank := &guarded{name: "mutex", acquire: lock}, &guarded{name: "election", acquire: campaign}, new(bank)
	crew := startCrew(t, cluster.Addrs, mutex.increment, election.increment, bank.transfer)
	crash := func(ids ...int) {
		cluster.Kill(ids...)
		if len(ids) < rig.Nodes {
			crew.awaitProgress()
		}
		cluster.Start(ids...)
		crew.awaitProgress()
	}
	crew.awaitProgress()
	awaitKeys := cluster.Repartition([]int{11, 12, 13, 14, 15, 16})
	crash(1)
	crash(2)
	awaitKeys()
	awaitKeys = cluster.Repartition([]int{12, 14, 15}, "--retire", "11,13,16")
	crash(1, 2, 3)
	crash(3)
	awaitKeys()
	crew.awaitProgress()
	crew.stop()

	c := rig.Client(t, cluster.Addrs...)
	rig.Must(t, errors.Join(mutex.check(t.Context(), c), election.check(t.Context(), c), bank.check(t.Context(), c)))
	t.Logf("%d turns at the mutex, %d as leader, %d transfers; %d attempts failed",
		mutex.acknowledged.Load(), election.acknowledged.Load(), bank.acknowledged.Load(), crew.failures.Load())
}

func TestALockThatExcludesNobodyIsFound(t *testing.T) {
	addrs := rig.Store(t)
	sham := &guarded{name: "sham", acquire: func(context.Context, *concurrency.Session) (hold, error) {
		return hold{clientv3.Compare(clientv3.Version("absent"), "=", 0), func(context.Context) error { return nil }}, nil
	}}
	startCrew(t, addrs, sham.increment)
	c := rig.Client(t, addrs...)
	rig.Eventually(t, func(ctx context.Context) error {
		if err := sham.check(ctx, c); !errors.Is(err, errTwoHolders) || !errors.Is(err, errLostUpdate) {
			return fmt.Errorf("found only this: %w", err)
		}
		return nil
	})
}

// A crew is workers that each repeat a job, with a client of their own. stop ends them.
type crew struct {
	t        *testing.T
	done     []*atomic.Int64 // by worker
	failures atomic.Int64
	stop     func()
}

func startCrew(t *testing.T, addrs []string, jobs ...func(context.Context, *clientv3.Client) error) *crew {
	const workersPerJob = 4
	var workers sync.WaitGroup
	ctx, cancel := context.WithCancel(t.Context())
	c := &crew{t: t, stop: func() { cancel(); workers.Wait() }}
	t.Cleanup(c.stop)
	for i := range workersPerJob * len(jobs) {
		client, done := rig.Client(t, addrs...), new(atomic.Int64)
		c.done = append(c.done, done)
		workers.Go(func() {
			for ctx.Err() == nil {
				if jobs[i%len(jobs)](ctx, client) == nil {
					done.Add(1)
				} else if ctx.Err() == nil {
					c.failures.Add(1)
				}
			}
		})
	}
	return c
}

func (c *crew) awaitProgress() {
	c.t.Helper()
	for i, done := range c.done {
		wanted := done.Load() + 2 // the first may have begun long ago
		rig.Eventually(c.t, func(context.Context) error {
			if done.Load() < wanted {
				return fmt.Errorf("worker %d is stuck", i)
			}
			return nil
		})
	}
}

var (
	errTwoHolders = errors.New("there were two holders at once")
	errLostUpdate = errors.New("an update was lost")
)

// A counter is a key that is only ever read, and then written with 1 more. Its version counts
// the writes, so it equals the value unless two writers have read the same value.
type counter struct{ acknowledged atomic.Int64 }

func (n *counter) check(ctx context.Context, c *clientv3.Client, key string) error {
	acknowledged := n.acknowledged.Load()
	value, writes, err := read(ctx, c, key)
	if err == nil && (value != writes || value < acknowledged) {
		return fmt.Errorf("%w: %s is %d after %d writes, %d of them acknowledged", errLostUpdate, key, value, writes, acknowledged)
	}
	return err
}

func read(ctx context.Context, c *clientv3.Client, key string) (value, writes int64, _ error) {
	resp, err := c.Get(ctx, key)
	if err != nil || len(resp.Kvs) == 0 {
		return 0, 0, err
	}
	return number(string(resp.Kvs[0].Value)), resp.Kvs[0].Version, nil
}

// number takes an absent key's value as 0.
func number(value string) int64 {
	n, _ := strconv.ParseInt(value, 10, 64)
	return n
}

// A hold is a turn at a mutex, or as leader.
type hold struct {
	lasts   clientv3.Cmp
	release func(context.Context) error
}

func lock(ctx context.Context, s *concurrency.Session) (hold, error) {
	m := concurrency.NewMutex(s, "/mutex")
	err := m.Lock(ctx)
	return hold{m.IsOwner(), m.Unlock}, err
}

func campaign(ctx context.Context, s *concurrency.Session) (hold, error) {
	e := concurrency.NewElection(s, "/election")
	err := e.Campaign(ctx, "")
	return hold{clientv3.Compare(clientv3.CreateRevision(e.Key()), "=", e.Rev()), e.Resign}, err
}

// guarded is a counter that only a holder may increment.
type guarded struct {
	name    string
	acquire func(context.Context, *concurrency.Session) (hold, error)

	counter
	holders         atomic.Int64
	shared, deposed atomic.Bool
}

// increment has a session of its own, so that no call whose outcome is unknown can reach a
// later turn. The session outlasts the test, so nothing but its worker may end a hold.
func (g *guarded) increment(ctx context.Context, c *clientv3.Client) error {
	s, err := concurrency.NewSession(c, concurrency.WithTTL(3600), concurrency.WithContext(ctx))
	if err != nil {
		return err
	}
	defer func() {
		s.Orphan()
		for ctx.Err() == nil {
			if _, err := c.Revoke(ctx, s.Lease()); err == nil || errors.Is(err, rpctypes.ErrLeaseNotFound) {
				return
			}
		}
	}()
	h, err := g.acquire(ctx, s)
	if err != nil {
		return err
	}
	if err := g.useHold(ctx, c, h); err != nil || rand.N(2) == 0 {
		return err // the session's end releases it
	}
	return h.release(ctx)
}

func (g *guarded) useHold(ctx context.Context, c *clientv3.Client, h hold) error {
	if g.holders.Add(1) > 1 {
		g.shared.Store(true)
	}
	defer g.holders.Add(-1)
	value, _, err := read(ctx, c, g.name)
	if err != nil {
		return err
	}
	resp, err := c.Txn(ctx).If(h.lasts).Then(clientv3.OpPut(g.name, fmt.Sprint(value+1))).Commit()
	if err != nil {
		return err
	}
	if resp.Succeeded {
		g.acknowledged.Add(1)
	} else {
		g.deposed.Store(true)
	}
	return nil
}

func (g *guarded) check(ctx context.Context, c *clientv3.Client) error {
	err := g.counter.check(ctx, c, g.name)
	if g.shared.Load() {
		err = errors.Join(err, fmt.Errorf("%s: %w", g.name, errTwoHolders))
	}
	if g.deposed.Load() {
		err = errors.Join(err, fmt.Errorf("%s: a holder's key was gone", g.name))
	}
	return err
}

// A bank moves amounts between accounts, which lie in several partitions and add up to 0.
type bank struct {
	counter
	unbalanced atomic.Bool
}

const accounts = 8

func account(i int) string { return fmt.Sprint("account/", i) }

func (b *bank) transfer(ctx context.Context, c *clientv3.Client) error {
	order, isolation := rand.Perm(accounts), concurrency.SerializableSnapshot
	if rand.N(2) == 0 {
		isolation = concurrency.Serializable
	}
	_, err := concurrency.NewSTM(c, func(stm concurrency.STM) error {
		add := func(key string, n int64) { stm.Put(key, fmt.Sprint(number(stm.Get(key))+n)) }
		sum := int64(0)
		for _, i := range order {
			sum += number(stm.Get(account(i)))
		}
		if sum != 0 { // even an attempt that will not commit reads one revision
			b.unbalanced.Store(true)
		}
		add(account(order[0]), -7)
		add(account(order[1]), 7)
		add("transfers", 1)
		return nil
	}, concurrency.WithAbortContext(ctx), concurrency.WithIsolation(isolation))
	if err == nil {
		b.acknowledged.Add(1)
	}
	return err
}

func (b *bank) check(ctx context.Context, c *clientv3.Client) error {
	if err := b.transfer(ctx, c); err != nil { // it adds up the accounts as they were left
		return err
	}
	if b.unbalanced.Load() {
		return errors.New("the accounts did not add up")
	}
	return b.counter.check(ctx, c, "transfers")
}
