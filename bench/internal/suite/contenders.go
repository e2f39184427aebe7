package suite

import (
	"context"
	"fmt"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/system"
)

func (c *comparison) keep(w work) int64 {
	if w.kind == multicastMemory {
		return c.memoryMiB * mib
	}
	return c.keepMiB * mib
}

func (c *comparison) groupFile(w work) string {
	storage := "sync"
	if w.kind == multicastMemory {
		storage = "memory"
	}
	return groupFile(fmt.Sprintf("storage: %s, retention: {size: %d}", storage, c.keep(w)))
}

// ours returns mrpd doing a row. etcd's client has as many connections to it as to etcd.
func (c *comparison) ours(r row, connections int) contender {
	name := r.name + " mrpd"
	switch {
	case r.etcdAPI:
		return c.throughEtcdAPI(r, connections)
	case r.kind.onStore != nil:
		return c.onStore(r)
	case r.kind == logAppend:
		return c.onMrpd(name, logFile(logNames(2), false), r.callers, func(_ context.Context, m *system.Mrpd) (load.Work, error) {
			logs, err := m.Logs(logNames(2)...)
			return load.Appends(logs, r.callers, r.size, 0), err
		})
	case r.kind == ping:
		return c.onMrpd(name, c.groupFile(r.work), r.callers, func(ctx context.Context, m *system.Mrpd) (load.Work, error) {
			callers, err := m.Thrift(ctx, r.callers)
			return callers.Pings(), err
		})
	}
	return c.onMrpd(name, c.groupFile(r.work), r.callers, func(ctx context.Context, m *system.Mrpd) (load.Work, error) {
		group, err := m.Group(ctx, 1, 1)
		if err == nil && r.thrift {
			var callers system.Callers
			callers, err = m.Thrift(ctx, r.callers)
			group = callers.Group(1, group)
		}
		return load.Appends(group, r.callers, r.size, c.keep(r.work)), err
	})
}

func (s *Suite) onStore(r row) contender {
	return s.onMrpd(r.name+" mrpd", r.file(), r.callers, func(ctx context.Context, m *system.Mrpd) (load.Work, error) {
		store, err := m.Store(!r.independent)
		if err == nil && r.thrift {
			var callers system.Callers
			callers, err = m.Thrift(ctx, r.callers)
			store = callers.Store(store)
		}
		if err != nil {
			return load.Work{}, err
		}
		return r.kind.onStore(ctx, store, r.work)
	})
}

// diskNames are the throttled disks: one for each of four partitions, and one for the shared ring.
var diskNames = []string{"a", "b", "c", "d", "shared"}

func (c *comparison) throughEtcdAPI(r row, connections int) contender {
	var disks []string
	if r.kind == throttledPut {
		disks = diskNames
	}
	place := func(m *system.Mrpd) error { return c.disks.Place(m, disks...) }
	return c.onMrpd(r.name+" mrpd", r.file(disks...), r.callers, func(ctx context.Context, m *system.Mrpd) (load.Work, error) {
		store, err := c.Peers.EtcdClient(ctx, m.EtcdAddr(), connections)
		if err == nil && disks != nil {
			err = c.disks.Limit(m.PIDs()...)
		}
		if err != nil {
			return load.Work{}, err
		}
		return r.kind.onStore(ctx, store, r.work)
	}, (*system.Mrpd).ServeEtcd, place)
}

func (c *comparison) startEtcd(ctx context.Context, throttled bool) (_ system.Peer[load.FullStore], err error) {
	if !throttled {
		return c.Peers.Etcd(ctx, "")
	}
	etcd, err := c.Peers.Etcd(ctx, c.disks.Dirs[0])
	if err != nil {
		return nil, err
	}
	defer system.Abandon(etcd, &err)
	return etcd, c.disks.Limit(etcd.PIDs()...)
}

// theirs starts the work's peer, and makes a run with each number of connections.
// It returns as many trials, even with an error.
func (c *comparison) theirs(ctx context.Context, s *Suite, w work, connections ...int) (trials, error) {
	if w.kind.peer == "etcd" {
		return onPeer(ctx, s, w, connections,
			func(ctx context.Context) (system.Peer[load.FullStore], error) {
				return c.startEtcd(ctx, w.kind == throttledPut)
			},
			func(ctx context.Context, store load.FullStore) (load.Work, error) {
				return w.kind.onStore(ctx, store, w)
			})
	}
	keep := c.keep(w)
	return onPeer(ctx, s, w, connections,
		func(ctx context.Context) (system.Peer[load.Feed], error) {
			return c.Peers.NATS(ctx, w.kind == multicastMemory, keep)
		},
		func(_ context.Context, stream load.Feed) (load.Work, error) {
			return load.Appends(stream, w.callers, w.size, keep), nil
		})
}

func onPeer[T any](ctx context.Context, s *Suite, w work, connections []int,
	start func(context.Context) (system.Peer[T], error), prepare func(context.Context, T) (load.Work, error),
) (ts trials, err error) {
	ts = make(trials, len(connections))
	peer, err := start(ctx)
	if err != nil {
		return ts, err
	}
	defer closing(peer, &err)
	for i, n := range connections {
		driver, err := peer.Connect(ctx, n)
		if err != nil {
			return ts, err
		}
		requests, err := prepare(ctx, driver)
		if err != nil {
			return ts, err
		}
		if ts[i], err = s.measure(ctx, fmt.Sprintf("%s ×%d", w.kind.peer, n), peer, w.callers, requests); err != nil {
			return ts, err
		}
	}
	return ts, nil
}

// bestConnections tries a few numbers of connections to the peer, briefly, unless -connections gives one.
func (c *comparison) bestConnections(ctx context.Context, w work) (int, error) {
	if w.callers == 1 {
		return 1, nil
	}
	if c.connections > 0 {
		return c.connections, nil
	}
	brief := *c.Suite
	brief.warmup, brief.duration, brief.fillTime = c.probe/2, c.probe, 0
	counts := []int{1, 4, 16}
	tries, err := c.theirs(ctx, &brief, w, counts...)
	best := 0
	for i, t := range tries {
		if t.Rate() > tries[best].Rate() {
			best = i
		}
	}
	return counts[best], err
}
