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

// A Range says what to scan. The zero Range is the whole store.
type Range struct {
	From, To string // both included; an empty one leaves that end open
	Prefix   string
	Limit    int  // entries; 0 for no limit
	KeysOnly bool // leave the values out
	// Revision reads the store as it was then; 0 for now. Its errors are those of ReadAt.
	Revision uint64
	// PageBytes bounds a page: 1 MiB by default, 16 MiB at most. A first entry may be larger.
	PageBytes int
	// PerPartition accepts a result that is atomic in each partition only, if the store has
	// no shared ring. Without it, such a scan of several partitions is ErrInvalid.
	PerPartition bool
}

func (r Range) keys() storecmd.Range { return storecmd.Range{From: r.From, To: r.To, Prefix: r.Prefix} }

// Scan yields the entries of a range in key order. They are one snapshot, however many pages
// they take; below feature level 2, only each page is. It ends early only with an error, which
// is ErrCompacted if the scan outlasts the store's history.
func (s *Store) Scan(ctx context.Context, r Range) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for rest := r; ; {
			page, err := s.Page(ctx, rest)
			if err != nil {
				yield(Entry{}, err)
				return
			}
			for _, e := range page.Entries {
				if !yield(e, nil) {
					return
				}
			}
			if page.Next == "" || r.Limit > 0 && len(page.Entries) == rest.Limit {
				return
			}
			rest.From, rest.Revision, rest.Limit = page.Next, page.Revision, max(rest.Limit-len(page.Entries), 0)
		}
	}
}

// A Page is the start of a range, as it was at one revision.
type Page struct {
	Entries []Entry
	// Next is the From for the rest, if the range goes on, however short the page.
	Next string
	// Revision is the one that was read. Give it for the rest, and all the pages are one snapshot.
	Revision uint64
}

// Page returns the first page of a range.
func (s *Store) Page(ctx context.Context, r Range) (Page, error) {
	if r.Limit < 0 || r.PageBytes < 0 {
		return Page{}, fault.New(ErrInvalid, "Limit and PageBytes cannot be negative")
	}
	res, err := command.Run(ctx, s.via, &storecmd.Command{
		Kind: storecmd.Scan, From: r.From, To: r.To, Prefix: r.Prefix, Revision: r.Revision, PerPartition: r.PerPartition,
		Limit: uint32(min(r.Limit, math.MaxInt32)), MaxBytes: uint32(min(r.PageBytes, math.MaxInt32)), KeysOnly: r.KeysOnly,
	})
	if err != nil {
		return Page{}, err
	}
	return Page{thriftio.Each(res.Entries, entryOf), res.Next, res.Revision}, nil
}

// ScanPage is Page without the revision.
func (s *Store) ScanPage(ctx context.Context, r Range) (page []Entry, next string, err error) {
	p, err := s.Page(ctx, r)
	return p.Entries, p.Next, err
}

// Count returns the number of keys in a range, whatever its Limit, and the revision that was read.
func (s *Store) Count(ctx context.Context, r Range) (keys int, revision uint64, err error) {
	res, err := command.Run(ctx, s.via, &storecmd.Command{
		Kind: storecmd.Scan, CountOnly: true, From: r.From, To: r.To, Prefix: r.Prefix, Revision: r.Revision, PerPartition: r.PerPartition,
	})
	if err != nil {
		return 0, 0, err
	}
	return int(res.Count), res.Revision, nil
}
