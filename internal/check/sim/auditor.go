package sim

import (
	"reflect"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/replica"
)

// auditorID is the auditor's in the clients' history.
const auditorID = 99

// An auditor scans a store at revisions, as a node does, and compares what it gets with the
// ledger. A scan at a head that is strict also goes into the clients' history. It gives up
// a scan that any replica fails.
type auditor struct {
	*client
	ledger *ledger
}

func (l *serviceLoad) auditor() auditor { return auditor{&client{load: l, id: auditorID}, l.ledger} }

// keepAuditing starts a scan every so often, while there are faults.
func (a auditor) keepAuditing() {
	w := a.load.world
	if w.Healed || w.forked || a.load.service().Name != topology.StoreService {
		return
	}
	switch known := a.ledger.commands; {
	case w.Cluster.Level < topology.Level2:
	case len(known) > 0 && w.Chance(0.3):
		a.scanAt(max(Pick(w.Rand, known...).revision-w.Rand.Uint64N(2), merge.FirstRevision), func([][]byte) {})
	default:
		a.scanByHead(func(scan func()) { w.After(Pick(w.Rand, 0, w.Between(0, time.Second)), scan) }, func(storecmd.Result) {})
	}
	w.After(w.Between(0, 600*time.Millisecond), a.keepAuditing)
}

// readEach starts a read on some replica of each partition, and calls done if they all succeed.
func (a auditor) readEach(when replica.When, commands [][]byte, done func([]*replica.Read)) {
	w := a.load.world
	reads, left := make([]*replica.Read, len(a.load.partitions)), len(a.load.partitions)
	for p := range reads {
		reads[p] = &replica.Read{Commands: commands, When: when, Token: func(read *replica.Read) {
			w.After(w.Between(0, w.net.delay), func() {
				if read.Err != nil || w.forked {
					return
				}
				if left--; left == 0 {
					done(reads)
				}
			})
		}}
		a.visit(p, func(r *runner) { r.step(func(c *replica.Core) { c.Read(reads[p]) }) })
	}
}

// scanByHead takes the head, and leaves it to later to say when the scan is made there.
func (a auditor) scanByHead(later func(scan func()), done func(storecmd.Result)) {
	w := a.load.world
	var applied []uint64
	for _, account := range a.ledger.partitions {
		last, _ := account.stateAt(account.complete)
		applied = append(applied, last.Revision)
	}
	call := a.load.commands.(*storeCommands).history.Begin(a.id, storecmd.Command{Kind: storecmd.Scan})
	a.readEach(replica.When{}, nil, func(reads []*replica.Read) {
		head, strict := uint64(0), true
		for p, read := range reads {
			if read.Applied < applied[p] {
				w.Failf("revisions: the head of partition %d is %d, and %d had been applied", p, read.Applied, applied[p])
			}
			if read.Applied == 0 {
				return
			}
			head, strict = max(head, read.Applied), strict && read.Strict
		}
		end := func(results [][]byte) {
			r, err := (&storecmd.Command{Kind: storecmd.Scan}).Combine(results)
			w.must(err)
			if strict && r.Status == storecmd.OK {
				w.Count("scan at a strict head")
				r.Format2 = false
				r, err = storecmd.DecodeResult(r.Encode())
				w.must(err)
				call.End(r)
			}
			done(r)
		}
		later(func() { a.scanAt(head, end) })
	})
}

func (a auditor) scanAt(revision uint64, done func(results [][]byte)) {
	w, scan := a.load.world, storecmd.Command{Kind: storecmd.Scan, Revision: revision}
	a.readEach(replica.When{Through: revision}, [][]byte{scan.Encode()}, func(reads []*replica.Read) {
		var results [][]byte
		for p, read := range reads {
			got, err := storecmd.DecodeResult(read.Results[0])
			w.must(err)
			results = append(results, read.Results[0])
			want, _ := a.ledger.partitions[p].stateAt(revision)
			switch {
			case got.Status == storecmd.Compacted && got.Oldest > revision:
			case got.Status != storecmd.OK || got.Revision != revision:
				w.Failf("revisions: a scan of partition %d at %d gives %q at %d", p, revision, got.Status, got.Revision)
			case want.Revision == 0: // it has had no command since the level was raised
			case len(got.Entries)+len(want.entries) > 0 && !reflect.DeepEqual(got.Entries, want.entries):
				w.Failf("revisions: partition %d held %+v at %d, and a scan there gives %+v", p, want.entries, revision, got.Entries)
			case read.Applied > revision:
				w.Count("scan at a past revision")
			}
		}
		done(results)
	})
}
