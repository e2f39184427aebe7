// Package dlog is dLog: many append-only logs, with atomic appends across them.
// A partition's logs share checksummed segment files. docs/services.md gives the
// semantics, and docs/formats.md the layout and its reasons.
package dlog

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/tidwall/btree"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/services"
)

// Options configures one replica. It has no effect on results or on files.
type Options struct {
	// Sync syncs the segment files before commands are answered. Otherwise they
	// are synced when a snapshot is saved.
	Sync bool
	// Cache bounds the bytes of recent entries that the replica keeps in
	// memory. Zero means 200 MB.
	Cache int64
}

const defaultCache = 200_000_000

// New returns the factory of dLog's state machines.
func New(options Options) services.Factory {
	return func(p services.Partition) (services.StateMachine, error) {
		if options.Cache < 0 {
			return nil, fmt.Errorf("dlog: the cache size, %d, is negative", options.Cache)
		}
		return newMachine(p, options, standard), nil
	}
}

// sizes decide what the files hold, so they are part of the format. Only tests
// use any but the standard ones.
type sizes struct {
	segment int64 // the weight at which a segment is sealed
	slack   int64 // dead weight that is not worth a rewrite
	work    int64 // weight that one command may read in order to free the disk
	logs    int
}

var standard = sizes{segment: 32 << 20, slack: 1 << 20, work: 128 << 20, logs: logcmd.MaxLogs}

type machine struct {
	partition services.Partition
	sync      bool
	ids       map[string]uint32 // a log's id counts the logs made before it
	logs      *btree.Map[uint32, log]
	storage   *storage
}

func newMachine(p services.Partition, options Options, sz sizes) *machine {
	return &machine{
		partition: p,
		sync:      options.Sync,
		ids:       map[string]uint32{},
		logs:      btree.NewMap[uint32, log](0),
		storage:   newStorage(p.Dir, sz, cmp.Or(options.Cache, defaultCache)),
	}
}

var refused = logcmd.Result{Status: logcmd.Invalid}

func (m *machine) Apply(command []byte) ([]byte, error) {
	switch c, err := logcmd.Decode(command); {
	case errors.Is(err, wire.ErrNewerFormat):
		return nil, fmt.Errorf("dlog: %w", err) // a newer peer runs it, so any answer would diverge
	case err != nil:
		return refused.Encode(), nil
	default:
		return m.answer(&c)
	}
}

func (m *machine) Query(command []byte) ([]byte, error) {
	if c, err := logcmd.Decode(command); err == nil && c.ReadOnly() {
		return m.answer(&c)
	}
	return refused.Encode(), nil
}

func (m *machine) answer(c *logcmd.Command) ([]byte, error) {
	result, err := m.run(c)
	if err != nil {
		return nil, fmt.Errorf("dlog: %w", err)
	}
	return result.Encode(), nil
}

func (m *machine) Flush() error {
	if err := m.storage.flush(m.sync); err != nil {
		return fmt.Errorf("dlog: %w", err)
	}
	return nil
}

func (m *machine) Close() error { return m.storage.close() }
