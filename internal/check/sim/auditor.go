package sim

import (
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/ownership"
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

// readEach starts a read on some replica of each partition that has keys, and calls done if they
// all succeed. The reads are in the order of the table's owners.
func (a auditor) readEach(t *ownership.Table, when replica.When, commands [][]byte, done func([]*replica.Read)) {
	w, owners := a.load.world, t.Map.Owners()
	reads, left := make([]*replica.Read, len(owners)), len(owners)
	for i, p := range owners {
		reads[i] = &replica.Read{Commands: commands, When: when, RoutedBy: t.Epoch, Token: func(read *replica.Read) {
			w.After(w.Between(0, w.net.delay), func() {
				if read.Err != nil || w.forked {
					return
				}
				if left--; left == 0 {
					done(reads)
				}
			})
		}}
		a.load.visit(p, func(r *runner) { r.step(func(c *replica.Core) { c.Read(reads[i]) }) })
	}
}

// partitionsOf returns a table's owners.
func (a auditor) partitionsOf(t *ownership.Table) (all []*partition) {
	for _, id := range t.Map.Owners() {
		all = append(all, a.load.byRing[topology.RingID(t.Member(id).Ring)])
	}
	return all
}

// scanByHead takes the head, and leaves it to later to say when the scan is made there.
func (a auditor) scanByHead(later func(scan func()), done func(storecmd.Result)) {
	w, t := a.load.world, a.load.owners.known
	var applied []uint64
	for _, p := range a.partitionsOf(t) {
		last, _ := p.account.stateAt(p.account.complete)
		applied = append(applied, last.Revision)
	}
	call := a.load.commands.(*storeCommands).history.Begin(a.id, storecmd.Command{Kind: storecmd.Scan})
	a.readEach(t, replica.When{}, nil, func(reads []*replica.Read) {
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
	t := a.load.owners.known
	a.readEach(t, replica.When{Through: revision}, [][]byte{scan.Encode()}, func(reads []*replica.Read) {
		var results [][]byte
		for i, partition := range a.partitionsOf(t) {
			p, read := partition.index, reads[i]
			got, err := storecmd.DecodeResult(read.Results[0])
			w.must(err)
			results = append(results, read.Results[0])
			want := a.ledger.holdings.at(revision, func(key string) bool { return t.Map.Of(key) == p })
			switch {
			case got.Status == storecmd.Compacted && got.Oldest > revision:
			case got.Status != storecmd.OK || got.Revision != revision:
				w.Failf("revisions: a scan of partition %d at %d gives %q at %d", p, revision, got.Status, got.Revision)
			case !partition.account.opened: // it has had no command since the level was raised
			case !sameEntries(got.Entries, want):
				w.Failf("revisions: partition %d held %+v at %d, and a scan there gives %+v", p, want, revision, got.Entries)
			case read.Applied > revision:
				w.Count("scan at a past revision")
			}
		}
		done(results)
	})
}
