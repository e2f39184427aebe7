// Package mrpstore is MRP-Store: a partitioned, ordered key-value store, held in
// memory in a copy-on-write tree. docs/services.md gives its semantics.
package mrpstore

import (
	"errors"
	"fmt"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/services"
)

// Options configures a partition's replicas.
type Options struct {
	// Quota bounds a partition's keys and values, counting 64 more bytes for
	// each key. Zero means no limit. It decides which writes are refused, so
	// every replica of a partition must have the same, also when it replays.
	Quota int64
}

// New returns the factory of MRP-Store's state machines.
func New(options Options) services.Factory {
	return func(p services.Partition) (services.StateMachine, error) {
		if options.Quota < 0 {
			return nil, fmt.Errorf("mrpstore: the quota, %d, is negative", options.Quota)
		}
		return &machine{partition: p, quota: uint64(options.Quota), table: newTable()}, nil
	}
}

type machine struct {
	partition services.Partition
	quota     uint64
	table     *table
}

func (m *machine) Apply(command []byte) ([]byte, error) {
	c, err := storecmd.Decode(command)
	if errors.Is(err, wire.ErrNewerFormat) {
		return nil, fmt.Errorf("mrpstore: %w", err) // a newer peer runs it, so any answer would diverge
	}
	result := refused
	if err == nil {
		result = m.run(&c)
	}
	return result.Encode(), nil
}

func (m *machine) Query(command []byte) ([]byte, error) {
	result := refused
	if c, err := storecmd.Decode(command); err == nil && c.ReadOnly() {
		result = m.run(&c)
	}
	return result.Encode(), nil
}

func (m *machine) Close() error { return nil }

var refused = storecmd.Result{Status: storecmd.Invalid}

func (m *machine) run(c *storecmd.Command) storecmd.Result {
	switch {
	case c.Kind > storecmd.Add || c.Revision != 0 || len(c.Else) > 0 || c.AllOrNothing:
		return refused
	case c.Kind == storecmd.Scan:
		return m.scan(c)
	case c.Kind == storecmd.Txn:
		return m.txn(c)
	case c.Kind == storecmd.Usage:
		return storecmd.Result{Kind: c.Kind, Usage: []storecmd.PartitionUsage{
			{Partition: m.partition.Index, Keys: uint64(m.table.items.Len()), Bytes: m.table.bytes, Quota: m.quota},
		}}
	case !m.owns(c.Key):
		return refused
	case c.Kind == storecmd.Read:
		it := m.table.get(c.Key)
		if !it.exists() {
			return storecmd.Result{Kind: c.Kind, Status: storecmd.NotFound}
		}
		return storecmd.Result{Kind: c.Kind, Version: it.version, Value: it.value()}
	default:
		status, version := m.write(c)
		return storecmd.Result{Kind: c.Kind, Status: status, Version: version}
	}
}

func (m *machine) owns(key string) bool { return m.partition.Of(key) == m.partition.Index }

// write runs an insert, update, put or delete, and returns the key's version afterwards.
func (m *machine) write(c *storecmd.Command) (storecmd.Status, uint64) {
	old := m.table.get(c.Key)
	switch {
	case c.IfVersion != nil && *c.IfVersion != old.version:
		return storecmd.Conflict, old.version
	case c.Kind == storecmd.Insert && old.exists():
		return storecmd.AlreadyExists, old.version
	case (c.Kind == storecmd.Update || c.Kind == storecmd.Delete) && !old.exists():
		return storecmd.NotFound, 0
	case c.Kind == storecmd.Delete:
		m.table.remove(old)
		return storecmd.OK, 0
	case m.passesQuota(m.table.bytes, m.table.bytes-old.cost()+cost(len(c.Key)+len(c.Value))):
		return storecmd.Full, old.version
	default:
		return storecmd.OK, m.table.put(old, c.Key, c.Value)
	}
}

// passesQuota lets a partition that is over its quota shrink or stay the same.
func (m *machine) passesQuota(before, after uint64) bool {
	return m.quota > 0 && after > m.quota && after > before
}

func (m *machine) scan(c *storecmd.Command) storecmd.Result {
	result := storecmd.Result{Kind: c.Kind}
	span := c.Range().Span()
	bytes := 0
	m.table.items.Ascend(probe(span.From), func(it item) bool {
		if !span.Before(it.key()) {
			return false
		}
		bytes += len(it.data) + storecmd.EntryOverhead
		if c.PageFull(len(result.Entries), bytes) {
			result.Next = it.key()
			return false
		}
		result.Entries = append(result.Entries, storecmd.Entry{Key: it.key(), Version: it.version, Value: it.value()})
		return true
	})
	return result
}
