package suite

import (
	"context"
	"fmt"
)

// A row is one way for mrpd to do a work. The rows of one work take turns with each other
// and with one peer.
type row struct {
	name string
	work
	layout       // of the store
	thrift  bool // each caller has generated code and a connection of its own
	etcdAPI bool // the callers use etcd's client
	// target bounds the ratio to the peer: of p99 from above if tail is set, of p50 from above
	// if there is one caller, and otherwise of throughput from below. Zero is none.
	target float64
	tail   bool
	// base names another row to compare this one with, and share bounds that ratio in the same way.
	base  string
	share float64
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
	if r.loose {
		text += ", not strict"
	}
	return text
}

// A table is a block of the page. It has rows, or else a run of its own.
type table struct {
	name   string
	rows   []row
	limits bool // the rows are set beside the machine's limits
	alone  bool // they are compared only with each other
	run    func(*comparison, context.Context) (markdown string, err error)
}

var tables = []table{
	{name: "compare", rows: basics, limits: true},
	{name: "follow", run: (*comparison).follow},
	{name: "rings", run: (*comparison).manyRings},
	{name: "strict", rows: strictRows(), alone: true},
	{name: "scans", rows: []row{
		{name: "scan", work: work{prefixScan, kib, 64}, target: 2},
		{name: "scan-1", work: work{prefixScan, kib, 1}, target: 1},
	}},
	{name: "history", run: (*comparison).history},
	{name: "txns", rows: []row{
		{name: "txn", work: work{guardedPair, kib, fullLoad}, target: 2.5},
		{name: "txn-1", work: work{guardedPair, kib, 1}, target: 1.25},
		{name: "transfer", work: work{hotTransfer, 0, 64}, target: 5},
		{name: "put-unmixed", work: puts},
		{name: "put-mixed", work: work{putAmidTxns, kib, fullLoad}, base: "put-unmixed", share: 0.8},
	}},
	{name: "watches", rows: []row{
		{name: "event", work: work{ownEvent, kib, 16}, target: 1, tail: true},
		{name: "event-1", work: work{ownEvent, kib, 1}, target: 1, tail: true},
		{name: "fan-out", work: work{sharedEvent, kib, 64}, target: 2},
	}},
	{name: "leases", run: (*comparison).leases},
	{name: "etcd-api", rows: []row{
		{name: "etcd-put", work: puts, etcdAPI: true, target: 2},
		{name: "etcd-update", work: work{guardedUpdate, kib, fullLoad}, etcdAPI: true, target: 2},
		{name: "etcd-get", work: gets, etcdAPI: true, target: 1.2},
		{name: "etcd-list", work: work{pagedList, kib, 4}, etcdAPI: true, target: 1.2},
		{name: "etcd-put-1", work: onePut, etcdAPI: true, target: 1.1},
		{name: "etcd-get-1", work: oneGet, etcdAPI: true, target: 1.1},
		{name: "etcd-event-1", work: work{ownEvent, kib, 1}, etcdAPI: true, target: 1.1},
	}},
	{name: "etcd-disks", rows: []row{
		{name: "etcd-throttled", work: work{throttledPut, kib, fullLoad}, layout: layout{partitions: 4}, etcdAPI: true, target: 3},
	}},
}

var (
	synced         = work{multicastSync, kib, fullLoad}
	puts, gets     = work{storePut, kib, fullLoad}, work{storeGet, kib, fullLoad}
	onePut, oneGet = work{storePut, kib, 1}, work{storeGet, kib, 1}
)

var basics = []row{
	{name: "sync", work: synced, target: 4},
	{name: "sync-thrift", work: synced, thrift: true, target: 1.5, base: "ping"},
	{name: "sync-1", work: work{multicastSync, kib, 1}, target: 0.8},
	{name: "memory", work: work{multicastMemory, kib, fullLoad}, target: 5},
	{name: "memory-32k", work: work{multicastMemory, 32 * kib, 64}, target: 4},
	{name: "put-p1", work: puts, layout: layout{partitions: 1}},
	{name: "put", work: puts, target: 6},
	{name: "put-p8", work: puts, layout: layout{partitions: 8}, base: "put-p1", share: 0.85},
	{name: "put-p32", work: puts, layout: layout{partitions: 32}, target: 3, base: "put-p1", share: 0.7},
	{name: "put-thrift", work: puts, thrift: true, target: 3, base: "ping"},
	{name: "get-p1", work: gets, layout: layout{partitions: 1}},
	{name: "get", work: gets, target: 5},
	{name: "get-p32", work: gets, layout: layout{partitions: 32}, base: "get-p1", share: 0.7},
	{name: "get-thrift", work: gets, thrift: true, target: 1.75, base: "ping"},
	{name: "ping", work: work{ping, 0, fullLoad}, thrift: true},
	{name: "put-1", work: onePut, target: 0.8},
	{name: "get-1", work: oneGet, target: 1},
	{name: "append", work: work{logAppend, kib, fullLoad}, target: 2},
}

// strictRows sets a strict store beside one that is not, with names such as put-1-p8-loose.
func strictRows() (rows []row) {
	for _, r := range []row{
		{name: "put", work: puts, share: 0.85},
		{name: "get", work: gets, share: 0.85},
		{name: "put-1", work: onePut, share: 1.15},
		{name: "get-1", work: oneGet, share: 1.15},
	} {
		for _, n := range []int{2, 8} {
			name := fmt.Sprintf("%s-p%d", r.name, n)
			rows = append(rows,
				row{name: name + "-loose", work: r.work, layout: layout{partitions: n, loose: true}},
				row{name: name + "-strict", work: r.work, layout: layout{partitions: n}, base: name + "-loose", share: r.share})
		}
	}
	return rows
}
