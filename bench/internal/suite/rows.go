package suite

import (
	"context"
	"fmt"

	"github.com/mrpd/mrpd/bench/internal/load"
)

const (
	kib      = 1 << 10
	mib      = 1 << 20
	fullLoad = 512 // callers
	putKeys  = 1 << 16
	getKeys  = 1 << 12
)

type kind int

const (
	multicastSync kind = iota
	multicastMemory
	storePut
	storeGet
	logAppend
	ping
)

func (k kind) String() string {
	return [...]string{"multicast, sync", "multicast, memory", "store put", "store get", "log append", "ping"}[k]
}

func (k kind) peer() string { return [...]string{"NATS", "NATS", "etcd", "etcd", "NATS", ""}[k] }

// A work is what callers ask of a system.
type work struct {
	kind          kind
	size, callers int
}

// A row is one way for mrpd to do a work. The rows of one work take turns with each other
// and with one peer.
type row struct {
	name string
	work
	partitions int  // of the store
	thrift     bool // each caller has generated code and a connection of its own
	// target bounds the ratio to the peer: of p50 from above if there is one caller, and
	// otherwise of throughput from below. Zero is none.
	target float64
	// base names the row of which this one's throughput is given as a share, and share
	// is the target for that.
	base  string
	share float64
}

var (
	synced = work{multicastSync, kib, fullLoad}
	puts   = work{storePut, kib, fullLoad}
	gets   = work{storeGet, kib, fullLoad}
)

var rows = []row{
	{name: "sync", work: synced, target: 4},
	{name: "sync-thrift", work: synced, thrift: true, target: 1.5, base: "ping"},
	{name: "sync-1", work: work{multicastSync, kib, 1}, target: 0.8},
	{name: "memory", work: work{multicastMemory, kib, fullLoad}, target: 5},
	{name: "memory-32k", work: work{multicastMemory, 32 * kib, 64}, target: 4},
	{name: "put-p1", work: puts, partitions: 1},
	{name: "put", work: puts, partitions: 2, target: 6},
	{name: "put-p8", work: puts, partitions: 8, base: "put-p1", share: 0.85},
	{name: "put-p32", work: puts, partitions: 32, target: 3, base: "put-p1", share: 0.7},
	{name: "put-thrift", work: puts, partitions: 2, thrift: true, target: 3, base: "ping"},
	{name: "get-p1", work: gets, partitions: 1},
	{name: "get", work: gets, partitions: 2, target: 5},
	{name: "get-p32", work: gets, partitions: 32, base: "get-p1", share: 0.7},
	{name: "get-thrift", work: gets, partitions: 2, thrift: true, target: 1.75, base: "ping"},
	{name: "ping", work: work{ping, 0, fullLoad}, thrift: true},
	{name: "put-1", work: work{storePut, kib, 1}, partitions: 2, target: 0.8},
	{name: "get-1", work: work{storeGet, kib, 1}, partitions: 2, target: 1},
	{name: "append", work: work{logAppend, kib, fullLoad}, target: 2},
}

func (w work) String() string {
	if w.kind == ping {
		return fmt.Sprintf("%v × %d", w.kind, w.callers)
	}
	return fmt.Sprintf("%v, %d KiB × %d", w.kind, w.size/kib, w.callers)
}

func (r row) String() string {
	text := r.work.String()
	switch {
	case r.thrift:
		text += ", plain Thrift"
	case r.partitions == 1:
		text += ", 1 partition"
	case r.partitions > 2:
		text += fmt.Sprintf(", %d partitions", r.partitions)
	}
	return text
}

// judge returns the ratio that the target bounds, and whether the target and the
// rule for p99 are met.
func (r row) judge(ours, theirs trials) (ratio float64, met, tailMet bool) {
	tailMet = ours.millis(0.99).Median <= theirs.millis(0.99).Median
	if r.callers == 1 {
		ratio = ours.millis(0.5).Median / theirs.millis(0.5).Median
		return ratio, ratio <= r.target, tailMet
	}
	ratio = ours.rate().Median / theirs.rate().Median
	return ratio, ratio >= r.target, tailMet
}

func (w work) onStore(ctx context.Context, store load.Store) (load.Work, error) {
	if w.kind == storePut {
		return load.NewTable(store, "key", putKeys, w.size).Puts(w.callers), nil
	}
	table := load.NewTable(store, "key", getKeys, w.size)
	return table.Gets(), table.Fill(ctx)
}
