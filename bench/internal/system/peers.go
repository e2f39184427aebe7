package system

import (
	"context"

	"github.com/mrpd/mrpd/bench/internal/load"
)

// Peers starts the systems that mrpd is compared with. It is an interface so that
// only the command imports their clients, which are slow to compile.
type Peers interface {
	// Etcd starts three members with their default durability: a sync before each answer.
	// Their logs go in logDir, unless that is empty.
	Etcd(ctx context.Context, logDir string) (Peer[load.FullStore], error)
	// EtcdClient connects etcd's client to any server of that API, until ctx ends.
	EtcdClient(ctx context.Context, addr string, connections int) (load.FullStore, error)
	// NATS starts three servers with a JetStream stream on all of them that retains
	// keep bytes, either in memory or synced before each answer.
	NATS(ctx context.Context, memory bool, keep int64) (Peer[load.Feed], error)
}

// A Peer is a running cluster of another system.
type Peer[T any] interface {
	Cluster
	// Connect opens connections to the leader, for the callers to share. Close closes them.
	Connect(ctx context.Context, connections int) (T, error)
}
