package suite

import (
	"context"
	"errors"
	"fmt"

	"github.com/mrpd/mrpd/bench/internal/load"
)

const (
	kib      = 1 << 10
	mib      = 1 << 20
	fullLoad = 512 // callers
	putKeys  = 1 << 16
	getKeys  = 1 << 12
	someKeys = 10_000 // of scans, lists and guarded writes
)

// A work is what callers ask of a system.
type work struct {
	kind          *kind
	size, callers int
}

func (w work) String() string {
	if w.size == 0 {
		return fmt.Sprintf("%s × %d", w.kind.name, w.callers)
	}
	return fmt.Sprintf("%s, %d KiB × %d", w.kind.name, w.size/kib, w.callers)
}

// A kind is a sort of request.
type kind struct {
	name, peer string
	fills      bool // many callers' warm-up goes on until memory has stopped growing
	// onStore prepares the requests, if they are to a store. It is the same for every system.
	onStore preparer
}

type preparer func(context.Context, load.FullStore, work) (load.Work, error)

var (
	multicastSync   = &kind{name: "multicast, sync", peer: "NATS", fills: true}
	multicastMemory = &kind{name: "multicast, memory", peer: "NATS", fills: true}
	logAppend       = &kind{name: "log append", peer: "NATS", fills: true}
	ping            = &kind{name: "ping"}

	storePut      = &kind{"store put", "etcd", true, putting}
	throttledPut  = &kind{"store put, throttled disks", "etcd", false, putting}
	storeGet      = &kind{"store get", "etcd", false, getting}
	prefixScan    = &kind{"scan of 10 keys", "etcd", false, listing(1)}
	pagedList     = &kind{"paged list of 10,000 keys", "etcd", false, listing(4)}
	guardedUpdate = &kind{"guarded update", "etcd", true, swapping(1)}
	guardedPair   = &kind{"guarded txn on two keys", "etcd", true, swapping(2)}
	putAmidTxns   = &kind{"store put amid 5% txns", "etcd", true, puttingAmidTxns}
	hotTransfer   = &kind{"transfer among 10 accounts", "etcd", false, transferring}
	ownEvent      = &kind{"put to event, 1,000 watchers of a key each", "etcd", false, watching(1000, false)}
	sharedEvent   = &kind{"put to 100 watchers of a prefix", "etcd", false, watching(100, true)}
)

func putting(_ context.Context, s load.FullStore, w work) (load.Work, error) {
	return load.NewTable(s, "key", putKeys, w.size).Puts(w.callers), nil
}

func getting(ctx context.Context, s load.FullStore, w work) (load.Work, error) {
	table := load.NewTable(s, "key", getKeys, w.size)
	return table.Gets(), table.Fill(ctx)
}

func listing(digits int) preparer {
	return func(ctx context.Context, s load.FullStore, w work) (load.Work, error) {
		return load.Lists(ctx, s, someKeys, w.size, digits)
	}
}

func swapping(keys int) preparer {
	return func(ctx context.Context, s load.FullStore, w work) (load.Work, error) {
		return load.Swaps(ctx, s, someKeys, w.size, w.callers, keys)
	}
}

func puttingAmidTxns(ctx context.Context, s load.FullStore, w work) (load.Work, error) {
	puts, err1 := putting(ctx, s, w)
	txns, err2 := swapping(2)(ctx, s, w)
	return puts.Amid(txns, 0.05), errors.Join(err1, err2)
}

func transferring(ctx context.Context, s load.FullStore, _ work) (load.Work, error) {
	return load.Transfers(ctx, s, 10)
}

func watching(watchers int, shared bool) preparer {
	return func(ctx context.Context, s load.FullStore, w work) (load.Work, error) {
		return load.Events(ctx, s, watchers, w.size, w.callers, shared)
	}
}
