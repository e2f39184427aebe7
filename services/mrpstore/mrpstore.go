// Package mrpstore is MRP-Store: a partitioned, ordered key-value store, held in
// memory in a copy-on-write tree, with its recent history.
// docs/services.md gives its semantics.
package mrpstore

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/services"
)

// Options configures a partition's replicas.
type Options struct {
	// Quota bounds a partition's keys and values, counting 64 more bytes for
	// each key. Zero means no limit. It decides which writes are refused, so
	// every replica of a partition must have the same, also when it replays. It holds
	// until an ordered command sets another, as a change of the cluster file does.
	Quota int64
}

// New returns the factory of MRP-Store's state machines.
func New(options Options) services.Factory {
	return func(p services.Partition) (services.StateMachine, error) {
		if options.Quota < 0 {
			return nil, fmt.Errorf("mrpstore: the quota, %d, is negative", options.Quota)
		}
		m := &machine{partition: p, startingQuota: uint64(options.Quota), table: newTable()}
		m.table.home = p.Index == 0
		return m, nil
	}
}

// A machine is a services.StateMachine, Stamper, Voter and Mover.
type machine struct {
	partition     services.Partition
	startingQuota uint64
	table         *table
	staged        *staged        // nil unless keys are on their way here
	stamp         services.Stamp // of the call under way; no part of the state, since a query has one too
	snapshots     atomic.Int32   // that have not been released
}

func (m *machine) Stamp(stamp services.Stamp) { m.stamp = stamp }

func (m *machine) Apply(command []byte) ([]byte, error) { return m.ApplyVotes(command, nil) }

func (m *machine) ApplyVotes(command []byte, votes [][]byte) ([]byte, error) {
	if storecmd.IsLease(command) {
		return m.answerLease(command, false), nil
	}
	c, err := storecmd.Decode(command)
	if errors.Is(err, wire.ErrNewerFormat) {
		return nil, fmt.Errorf("mrpstore: %w", err) // a newer peer runs it, so any answer would diverge
	} else if err != nil {
		return refused.Encode(), nil
	}
	var agreed vote
	if votes != nil {
		if agreed, err = tally(asTxn(c), votes); err != nil {
			return nil, fmt.Errorf("mrpstore: %w", err)
		}
	}
	if !c.ReadOnly() {
		m.begin(c.Format2)
	}
	return m.answer(&c, agreed), nil
}

func (m *machine) Query(command []byte) ([]byte, error) {
	if storecmd.IsLease(command) {
		return m.answerLease(command, true), nil
	}
	c, err := storecmd.Decode(command)
	if err != nil || !c.ReadOnly() {
		return refused.Encode(), nil
	}
	return m.answer(&c, nil), nil
}

func (m *machine) Close() error { return nil }

var refused = storecmd.Result{Status: storecmd.Invalid}

// revision returns that of the command under way, or for a query how far the table is complete.
func (m *machine) revision() uint64 { return max(m.stamp.Revision, m.table.history.lastChange(latest)) }

// begin readies the table for a command that may write. History is trimmed before a write
// and not after it, so that watchers have a chance to see even a revision above the bound.
func (m *machine) begin(format2 bool) {
	t := m.table
	t.format2 = t.format2 || format2 || m.stamp.Revision != 0
	t.now = moment{revision: m.revision(), elapsed: m.stamp.Elapsed}
	if last := t.history.lastChange(latest); last > firstRevision {
		t.now.revision = max(t.now.revision, last+1) // whatever the stamps do, history stays sound
	}
	t.trim()
}

// answer runs a command and encodes its result. agreed is nil unless it was voted on.
func (m *machine) answer(c *storecmd.Command, agreed vote) []byte {
	t, now := m.table, m.revision()
	var r storecmd.Result
	switch {
	case c.Kind == storecmd.Changes:
		r = t.changes(*c, now)
	case c.Revision > now:
		r = storecmd.Result{Status: storecmd.Future, Revision: now}
	case c.Kind == storecmd.Compact:
		r = m.compact(c.Revision)
	case c.Revision != 0 && c.Revision < t.oldest():
		r = storecmd.Result{Status: storecmd.Compacted, Revision: now, Oldest: t.oldest()}
	default:
		r = m.run(c, agreed)
		r.Revision = cmp.Or(c.Revision, m.revision())
	}
	if r.Status == storecmd.Invalid {
		return refused.Encode()
	}
	r.Kind, r.Format2, r.Changed = c.Kind, c.Format2, min(t.history.lastChange(r.Revision), r.Revision)
	return r.Encode()
}

// run does a command whose Revision, if it has one, can be read.
func (m *machine) run(c *storecmd.Command, agreed vote) storecmd.Result {
	t := m.table
	switch c.Kind {
	case storecmd.Scan:
		return m.scan(c)
	case storecmd.Txn:
		return m.txn(*c, agreed)
	case storecmd.DeleteRange:
		return m.deleteRange(*c, agreed)
	case storecmd.Usage:
		return storecmd.Result{Oldest: t.oldest(), Usage: []storecmd.PartitionUsage{{
			Partition: m.partition.Index, Keys: uint64(t.items.Len()), Bytes: t.bytes, Quota: m.quota(),
			HistoryBytes: t.history.bytes, Config: t.config,
		}}}
	case storecmd.Configure:
		if c.Config.Supersedes(t.config) {
			t.config = c.Config.WithDefaults()
		}
		t.trim()
		return storecmd.Result{}
	}
	switch {
	case !m.owns(c.Key):
		return refused
	case c.Kind != storecmd.Read:
		return m.write(c)
	}
	e := t.getAt(c.Key, readsAt(c))
	if e.Version == 0 {
		return storecmd.Result{Status: storecmd.NotFound}
	}
	return storecmd.Result{Version: e.Version, Meta: e.Meta, Value: e.Value}
}

func readsAt(c *storecmd.Command) uint64 { return cmp.Or(c.Revision, latest) }

func (m *machine) owns(key string) bool { return m.partition.Of(key) == m.partition.Index }

// write runs an insert, update, put or delete.
func (m *machine) write(c *storecmd.Command) storecmd.Result {
	t := m.table
	old := t.get(c.Key)
	if status := m.mayWrite(c, &old); status != storecmd.OK {
		return storecmd.Result{Status: status, Version: old.Version, Meta: old.Meta}
	}
	var r storecmd.Result
	if c.Previous && old.Version != 0 {
		r.Entries = []storecmd.Entry{old}
	}
	if c.Kind == storecmd.Delete {
		t.remove(&old)
		return r
	}
	e := t.put(&old, c.Key, c.Value, c.Lease)
	r.Version, r.Meta = e.Version, e.Meta
	return r
}

func (m *machine) mayWrite(c *storecmd.Command, old *storecmd.Entry) storecmd.Status {
	present := old.Version != 0
	switch {
	case c.IfVersion != nil && *c.IfVersion != old.Version:
		return storecmd.Conflict
	case c.Kind == storecmd.Insert && present:
		return storecmd.AlreadyExists
	case (c.Kind == storecmd.Update || c.Kind == storecmd.Delete) && !present:
		return storecmd.NotFound
	case c.Kind == storecmd.Delete:
		return storecmd.OK
	case m.passesQuota(m.table.bytes - cost(old) + cost(&storecmd.Entry{Key: c.Key, Version: 1, Value: c.Value})):
		return storecmd.Full
	case c.Lease != 0 && c.Lease != old.Lease:
		return m.table.leases.admit(c.Lease, 1)
	default:
		return storecmd.OK
	}
}

// quota returns the one in force, or zero for no limit.
func (m *machine) quota() uint64 { return m.table.config.Quota.Bytes(m.startingQuota) }

// passesQuota reports whether the table may not come to cost so many bytes. One that is over
// its quota may shrink or stay the same.
func (m *machine) passesQuota(bytes uint64) bool {
	return m.quota() > 0 && bytes > m.quota() && bytes > m.table.bytes
}

func (m *machine) scan(c *storecmd.Command) storecmd.Result {
	op := storecmd.Op{Range: new(c.Range()), KeysOnly: c.KeysOnly, Count: c.Count, CountOnly: c.CountOnly}
	bytes := 0
	o := m.table.scan(&op, readsAt(c), func(i int, e *storecmd.Entry) bool {
		bytes += e.Size()
		return !c.PageFull(i, bytes)
	})
	return storecmd.Result{Entries: o.Entries, Next: o.Next, Count: o.Count}
}

// compact refuses only a revision that Compact was given before, or passed. One that the
// bounds have passed succeeds, since partitions differ in those.
func (m *machine) compact(revision uint64) storecmd.Result {
	r := storecmd.Result{Status: storecmd.Compacted, Revision: m.revision()}
	if revision > m.table.compacted {
		r.Status = storecmd.OK
		m.table.compact(revision)
	}
	r.Oldest = m.table.oldest()
	return r
}
