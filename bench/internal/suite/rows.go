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
	layout         // of the store
	thrift  bool   // each caller has generated code and a connection of its own
	etcdAPI bool   // the callers use etcd's client
	tail    bool   // it is compared by p99. Others go by p50 if they have one caller, or else by throughput.
	base    string // another row to compare this one with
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
		{name: "scan", work: work{prefixScan, kib, 64}},
		{name: "scan-1", work: work{prefixScan, kib, 1}},
	}},
	{name: "history", run: (*comparison).history},
	{name: "txns", rows: []row{
		{name: "txn", work: work{guardedPair, kib, fullLoad}},
		{name: "txn-1", work: work{guardedPair, kib, 1}},
		{name: "transfer", work: work{hotTransfer, 0, 64}},
		{name: "put-unmixed", work: puts},
		{name: "put-mixed", work: work{putAmidTxns, kib, fullLoad}, base: "put-unmixed"},
	}},
	{name: "watches", rows: []row{
		{name: "event", work: work{ownEvent, kib, 16}, tail: true},
		{name: "event-1", work: work{ownEvent, kib, 1}, tail: true},
		{name: "fan-out", work: work{sharedEvent, kib, 64}},
	}},
	{name: "leases", run: (*comparison).leases},
	{name: "etcd-api", rows: []row{
		{name: "etcd-put", work: puts, etcdAPI: true},
		{name: "etcd-update", work: work{guardedUpdate, kib, fullLoad}, etcdAPI: true},
		{name: "etcd-get", work: gets, etcdAPI: true},
		{name: "etcd-list", work: work{pagedList, kib, 4}, etcdAPI: true},
		{name: "etcd-put-1", work: onePut, etcdAPI: true},
		{name: "etcd-get-1", work: oneGet, etcdAPI: true},
		{name: "etcd-event-1", work: work{ownEvent, kib, 1}, etcdAPI: true},
	}},
	{name: "etcd-disks", rows: []row{
		{name: "etcd-throttled", work: work{throttledPut, kib, fullLoad}, layout: layout{partitions: 4}, etcdAPI: true},
	}},
}

var (
	synced         = work{multicastSync, kib, fullLoad}
	puts, gets     = work{storePut, kib, fullLoad}, work{storeGet, kib, fullLoad}
	onePut, oneGet = work{storePut, kib, 1}, work{storeGet, kib, 1}
)

var basics = []row{
	{name: "sync", work: synced},
	{name: "sync-thrift", work: synced, thrift: true, base: "ping"},
	{name: "sync-1", work: work{multicastSync, kib, 1}},
	{name: "memory", work: work{multicastMemory, kib, fullLoad}},
	{name: "memory-32k", work: work{multicastMemory, 32 * kib, 64}},
	{name: "put-p1", work: puts, layout: layout{partitions: 1}},
	{name: "put", work: puts},
	{name: "put-p8", work: puts, layout: layout{partitions: 8}, base: "put-p1"},
	{name: "put-p32", work: puts, layout: layout{partitions: 32}, base: "put-p1"},
	{name: "put-thrift", work: puts, thrift: true, base: "ping"},
	{name: "get-p1", work: gets, layout: layout{partitions: 1}},
	{name: "get", work: gets},
	{name: "get-p32", work: gets, layout: layout{partitions: 32}, base: "get-p1"},
	{name: "get-thrift", work: gets, thrift: true, base: "ping"},
	{name: "ping", work: work{ping, 0, fullLoad}, thrift: true},
	{name: "put-1", work: onePut},
	{name: "get-1", work: oneGet},
	{name: "append", work: work{logAppend, kib, fullLoad}},
}

// strictRows sets a strict store beside one that is not, with names such as put-1-p8-loose.
func strictRows() (rows []row) {
	for _, r := range []row{
		{name: "put", work: puts},
		{name: "get", work: gets},
		{name: "put-1", work: onePut},
		{name: "get-1", work: oneGet},
	} {
		for _, n := range []int{2, 8} {
			name := fmt.Sprintf("%s-p%d", r.name, n)
			rows = append(rows,
				row{name: name + "-loose", work: r.work, layout: layout{partitions: n, loose: true}},
				row{name: name + "-strict", work: r.work, layout: layout{partitions: n}, base: name + "-loose"})
		}
	}
	return rows
}
