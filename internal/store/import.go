package store

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A seed is the log that a restored memory ring opens with, once:
//
//	format (1) | record …
//
//	record  length | 0, base | CRC-32C (4)
//	        length | 1, head, body | CRC-32C (4)
//	        length | 2, decided, state | CRC-32C (4)     the last
const seedFormat = 1

const (
	seedBase = iota
	seedEntry
	seedSnapshot
)

func (d *Disk) seedPath(ring topology.RingID) string {
	return filepath.Join(d.dir, fmt.Sprint("seed-", ring))
}

// Import gives a ring that has never run the log that fill writes, as a
// paxos.Genesis makes it. It is durable once the Disk is closed, and can be repeated
// on a Disk opened anew.
func (d *Disk) Import(ctx context.Context, ring topology.RingID, mode topology.Storage, fill func(write func(paxos.Write) error) error) error {
	if mode == topology.Memory {
		return fsutil.Replace(d.seedPath(ring), func(file io.Writer) error { return writeSeed(file, fill) })
	}
	stored := make(chan error, 2) // one Write's outcome, and the log's failure
	l, _, err := d.Open(ring, mode, func(_ uint64, err error) {
		select {
		case stored <- err:
		default:
		}
	})
	if err != nil {
		return err
	}
	return fill(func(w paxos.Write) error {
		ctx, cancel := context.WithCancelCause(ctx)
		defer cancel(nil)
		go d.whenFull(ctx, cancel)
		l.Append(w)
		select {
		case err := <-stored:
			return err
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	})
}

// whenFull calls fail if the disk fills before ctx ends, since a Write would wait for room.
func (d *Disk) whenFull(ctx context.Context, fail func(error)) {
	for !d.Full() {
		if base.Sleep(ctx, probeEvery) != nil {
			return
		}
	}
	fail(fmt.Errorf("disk %q is full", d.dir))
}

func writeSeed(file io.Writer, fill func(write func(paxos.Write) error) error) error {
	out := bufio.NewWriter(file) // keeps its first error for Flush
	record := func(b []byte) { _, _ = out.Write(wire.AppendBytes(nil, wire.Seal(b))) }
	_ = out.WriteByte(seedFormat)
	var last paxos.Snapshot
	if err := fill(func(w paxos.Write) error {
		if w.Reset {
			record(w.Base.Append([]byte{seedBase}))
		}
		for i := range w.Entries {
			record(append(w.Entries[i].AppendHead([]byte{seedEntry}), w.Entries[i].Body...))
		}
		last = *w.Snapshot
		return out.Flush()
	}); err != nil {
		return err
	}
	record(append(last.Decided.Append([]byte{seedSnapshot}), last.State...))
	return out.Flush()
}

// decodeSeed returns a Stored whose Tail is all the entries.
func decodeSeed(b []byte) (stored paxos.Stored, _ error) {
	records := wire.NewReader(b)
	if format := records.Uint8(); format != seedFormat {
		return stored, fmt.Errorf("it has format %d, and this mrpd reads format %d", format, seedFormat)
	}
	for last := (paxos.Header{}); ; {
		content, err := wire.Unseal(records.Bytes())
		if err != nil {
			return stored, err
		}
		r := wire.NewReader(content)
		switch kind := r.Uint8(); {
		case kind == seedBase && last.Instance == 0:
			stored.Base = paxos.ReadHeader(r)
			last = stored.Base
		case kind == seedEntry:
			e := paxos.ReadHead(r)
			if e.Body = bytes.Clone(r.Rest()); e.Instance != last.Instance+1 || !e.Complete() {
				r.Fail("entry %d does not follow entry %d", e.Instance, last.Instance)
			}
			stored.Tail, last = append(stored.Tail, e), e.Header
		case kind == seedSnapshot && paxos.ReadHeader(r) == last:
			stored.Snapshot = paxos.Snapshot{Decided: last, State: bytes.Clone(r.Rest())}
			return stored, errors.Join(r.Err(), records.Close())
		default:
			r.Fail("a record is out of place")
		}
		if err := r.Close(); err != nil {
			return stored, err
		}
	}
}

// sow fills a memory ring's backend from its seed, if it has one, and deletes that.
func (l *Log) sow(s *memoryLog, promise paxos.Promise) (paxos.Stored, error) {
	path := l.disk.seedPath(l.ring)
	b, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return paxos.Stored{Promise: promise}, nil
	}
	if err == nil {
		err = l.disk.folder.save() // the next opening must know that the ring has been here
	}
	if err == nil {
		err = os.Remove(path)
	}
	if err == nil {
		err = fsutil.SyncDir(l.disk.dir)
	}
	if err != nil {
		return paxos.Stored{}, err
	}
	stored, err := decodeSeed(b)
	if err != nil {
		l.disk.logger.Error("a restored ring's seed is damaged; it starts empty and rebuilds from its peers", "ring", l.ring, "err", err)
		return l.Discard()
	}
	s.base, s.entries = stored.Base, stored.Tail
	stored.Promise, stored.Tail = promise, nil
	return stored, nil
}
