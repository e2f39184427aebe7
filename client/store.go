package client

import (
	"context"
	"iter"
	"math"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/thriftio"
)

// Store is MRP-Store, an ordered map. Keys are 1 to 4096 bytes of any value. Every
// call is linearizable, and callers may reuse their bytes once it returns. Any write
// can fail with ErrFull.
type Store struct{ via carrier }

// Store returns the cluster's key-value store.
func (c *Client) Store() *Store { return &c.store }

// An Entry is a key with its value.
type Entry struct {
	Key     string
	Value   []byte
	Version uint64 // each write raises it, and a key never has the same one twice
	// Revision is that of the key's last change, and CreateRevision that of its creation.
	// Both are 0 below feature level 2.
	Revision, CreateRevision uint64
	Lease                    uint64 // the key goes when this lease ends; 0 for none
}

// IfVersion makes a write a compare-and-set: it fails with ErrConflict unless the key
// has this version. Version 0 means absent. A write takes one at most.
type IfVersion uint64

// Read returns a key's entry, or ErrNotFound.
func (s *Store) Read(ctx context.Context, key string) (Entry, error) {
	r, err := command.Run(ctx, s.via, &storecmd.Command{Kind: storecmd.Read, Key: key})
	if err != nil {
		return Entry{}, err
	}
	return Entry{Key: key, Value: unshared(r.Value), Version: r.Version}, nil
}

// Insert writes an absent key and returns its version, or fails with ErrExists.
func (s *Store) Insert(ctx context.Context, key string, value []byte, guard ...IfVersion) (version uint64, err error) {
	return s.write(ctx, storecmd.Insert, key, value, guard)
}

// Update writes a present key and returns its version, or fails with ErrNotFound.
func (s *Store) Update(ctx context.Context, key string, value []byte, guard ...IfVersion) (version uint64, err error) {
	return s.write(ctx, storecmd.Update, key, value, guard)
}

// Put writes a key, present or not, and returns its version.
func (s *Store) Put(ctx context.Context, key string, value []byte, guard ...IfVersion) (version uint64, err error) {
	return s.write(ctx, storecmd.Put, key, value, guard)
}

// Delete removes a key, or fails with ErrNotFound.
func (s *Store) Delete(ctx context.Context, key string, guard ...IfVersion) error {
	_, err := s.write(ctx, storecmd.Delete, key, nil, guard)
	return err
}

func (s *Store) write(ctx context.Context, kind storecmd.Kind, key string, value []byte, guard []IfVersion) (uint64, error) {
	cmd := storecmd.Command{Kind: kind, Key: key, Value: value}
	if len(guard) > 1 {
		return 0, fault.New(ErrInvalid, "a write takes one IfVersion, not %d", len(guard))
	} else if len(guard) == 1 {
		cmd.IfVersion = new(uint64(guard[0]))
	}
	r, err := command.Run(ctx, s.via, &cmd)
	if err != nil {
		return 0, err
	}
	return r.Version, nil
}

// A Range says what to scan. The zero Range is the whole store.
type Range struct {
	From, To string // both included; an empty one leaves that end open
	Prefix   string
	Limit    int // entries; 0 for no limit
	// PageBytes bounds a page: 1 MiB by default, 16 MiB at most. A first entry may be larger.
	PageBytes int
	// PerPartition accepts pages that are atomic in each partition only, if the store has
	// no shared ring. Without it, such a scan of several partitions is ErrInvalid.
	PerPartition bool
}

// Scan yields the entries of a range in key order. Each page is atomic, but the series
// is not. It ends early only with an error.
func (s *Store) Scan(ctx context.Context, r Range) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for rest := r; ; {
			page, next, err := s.ScanPage(ctx, rest)
			if err != nil {
				yield(Entry{}, err)
				return
			}
			for _, e := range page {
				if !yield(e, nil) {
					return
				}
			}
			if rest.From = next; next == "" || r.Limit > 0 && len(page) == rest.Limit {
				return
			}
			rest.Limit = max(rest.Limit-len(page), 0)
		}
	}
}

// ScanPage returns the first page of a range, which is atomic across partitions. If the
// range goes on, next is the From for the rest, however short the page.
func (s *Store) ScanPage(ctx context.Context, r Range) (page []Entry, next string, err error) {
	if r.Limit < 0 || r.PageBytes < 0 {
		return nil, "", fault.New(ErrInvalid, "Limit and PageBytes cannot be negative")
	}
	res, err := command.Run(ctx, s.via, &storecmd.Command{
		Kind: storecmd.Scan, From: r.From, To: r.To, Prefix: r.Prefix, PerPartition: r.PerPartition,
		Limit: uint32(min(r.Limit, math.MaxInt32)), MaxBytes: uint32(min(r.PageBytes, math.MaxInt32)),
	})
	return thriftio.Each(res.Entries, func(e storecmd.Entry) Entry { return Entry{Key: e.Key, Value: e.Value, Version: e.Version} }), res.Next, err
}
