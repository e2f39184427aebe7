package ring

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/store"
)

// remoteReadTimeout is how long one acceptor gets to answer a read.
const remoteReadTimeout = 3 * time.Second

// A Page is part of a ring's decided log.
type Page struct {
	Entries []paxos.Entry // those with messages, in order
	Through merge.Slot    // there are no others at or below this slot
	Fork    paxos.Fork
	// Trimmed, if not zero, is the slot of the last batch that is gone. Some that
	// were asked for are among those, and the page is empty.
	Trimmed merge.Slot
}

// A Query selects the entries with a slot above After and a message above Seq, until
// they reach MaxBytes.
type Query struct {
	After    merge.Slot
	Seq      uint64
	MaxBytes int
}

func (q Query) selects(h paxos.Header) bool { return h.DataSlot > q.After && h.Seq > q.Seq }

// A Log is an acceptor's storage, as a Query reads it: a store.Log, or the simulator's.
type Log interface {
	Search(to paxos.Instance, pred func(paxos.Header) bool) (paxos.Header, error)
	Read(from, to paxos.Instance, maxBytes int) ([]paxos.Entry, error)
}

// Page answers q from the log of an acceptor that has made the given progress.
func (q Query) Page(log Log, progress paxos.Progress) (Page, error) {
	page := Page{Fork: progress.Fork, Through: q.After}
	if q.selects(progress.Base) {
		page.Trimmed = progress.Base.DataSlot
		return page, nil
	}
	if progress.Stored <= progress.Base.Instance {
		return page, nil
	}
	before, err := log.Search(progress.Stored, q.selects)
	if err == nil && q.selects(before) {
		page.Trimmed = before.DataSlot
		return page, nil
	}
	if err == nil && before.Instance < progress.Stored {
		page.Entries, err = log.Read(before.Instance+1, progress.Stored, q.MaxBytes)
	}
	if err != nil {
		return Page{}, err
	}
	if n := len(page.Entries); n > 0 {
		page.Through = page.Entries[n-1].Slot
	}
	page.Entries = slices.DeleteFunc(page.Entries, func(e paxos.Entry) bool { return !e.HasMessages() })
	return page, nil
}

// Read returns the decided batches above a slot, until they reach maxBytes: from
// memory if they are recent, or else from an acceptor's log. It does not wait
// for new ones.
func (r *Ring) Read(ctx context.Context, after merge.Slot, maxBytes int) (Page, error) {
	return r.read(ctx, after, maxBytes, neverWait)
}

// read is Read, and calls beforeOld before it turns to a log.
func (r *Ring) read(ctx context.Context, after merge.Slot, maxBytes int, beforeOld func(context.Context) error) (Page, error) {
	for {
		var page Page
		recent := inspect(r, func(c *paxos.Core) (ok bool) {
			page.Entries, page.Through, ok = c.Decided(after, maxBytes)
			page.Fork = c.Fork()
			return ok
		})
		if recent {
			return page, nil
		}
		if err := beforeOld(ctx); err != nil {
			return Page{}, err
		}
		page, err := r.readOld(ctx, Query{After: after, MaxBytes: maxBytes})
		if !errors.Is(err, store.ErrTrimmed) { // while it was being read
			return page, err
		}
	}
}

// Locate returns the batch that holds message seq, which must be decided. The
// page is empty if that has been trimmed.
func (r *Ring) Locate(ctx context.Context, seq uint64) (Page, error) {
	for {
		var page Page
		recent := inspect(r, func(c *paxos.Core) bool {
			e, ok := c.Holding(seq)
			page = Page{Entries: []paxos.Entry{e}, Through: e.Slot, Fork: c.Fork()}
			return ok
		})
		if recent {
			return page, nil
		}
		page, err := r.readOld(ctx, Query{Seq: seq - 1, MaxBytes: 1})
		if !errors.Is(err, store.ErrTrimmed) {
			return page, err
		}
	}
}

func (r *Ring) readOld(ctx context.Context, q Query) (Page, error) {
	if a := r.acceptor.Load(); a != nil {
		page, err := r.readStored(ctx, a, q)
		// An acceptor that missed a change of replicas may have trimmed what the others keep.
		if page.Trimmed != 0 && r.Spec().Service != "" {
			if kept, err := r.readRemote(ctx, q); err == nil && len(kept.Entries) > 0 {
				return kept, nil
			}
		}
		if !errors.Is(err, store.ErrDamaged) {
			return page, err
		}
	}
	return r.readRemote(ctx, q)
}

func (r *Ring) readStored(ctx context.Context, a *acceptor, q Query) (Page, error) {
	select {
	case r.host.reads <- struct{}{}:
		defer func() { <-r.host.reads }()
	case <-ctx.Done():
		return Page{}, ctx.Err()
	}
	for {
		progress := r.Progress()
		page, err := q.Page(a.log, progress)
		r.checkDamage(err)
		// The log may have been replaced meanwhile, by that of another history.
		if now := r.Progress(); err != nil || now.Fork == progress.Fork && now.Stored >= progress.Stored {
			return page, err
		}
	}
}

// readRemote tries the acceptors that are up, and takes entries from any that
// has them over word from another that they are trimmed.
func (r *Ring) readRemote(ctx context.Context, q Query) (Page, error) {
	request := wire.AppendUint(wire.AppendUint(wire.AppendUint(wire.AppendUint(nil, r.id), q.After), q.Seq), q.MaxBytes)
	var trimmed Page
	why := "no acceptor that holds its log can be reached"
	for _, m := range inspect(r, (*paxos.Core).View).Members {
		if !m.Up || m.ID == r.host.cfg.Self || !r.Spec().IsAcceptor(m.ID) {
			continue
		}
		callCtx, cancel := context.WithTimeout(ctx, remoteReadTimeout)
		reply, err := r.host.cfg.Transport.Call(callCtx, m.ID, channelRead, request)
		cancel()
		var page Page
		if err == nil {
			page, err = decodePage(reply)
		}
		switch {
		case ctx.Err() != nil:
			return Page{}, ctx.Err()
		case err != nil:
			why = fmt.Sprintf("cannot read the log of node %d: %v", m.ID, err)
		case page.Fork != r.Progress().Fork:
		case len(page.Entries) > 0:
			return page, nil
		case page.Trimmed != 0 && (trimmed.Trimmed == 0 || page.Trimmed < trimmed.Trimmed):
			trimmed = page
		}
	}
	if trimmed.Trimmed != 0 {
		return trimmed, nil
	}
	return Page{}, r.unavailable(why)
}

// serveRead answers readRemote, whose request is
//
//	ring | after | seq | max bytes
func (h *Host) serveRead(ctx context.Context, _ topology.NodeID, request []byte) ([]byte, error) {
	in := wire.NewReader(request)
	id, q := topology.RingID(in.Uint32()), Query{merge.Slot(in.Uint()), in.Uint(), min(int(in.Uint32()), h.cfg.Tuning.Page)}
	if err := in.Close(); err != nil {
		return nil, err
	}
	r, err := h.Ring(id)
	if err != nil {
		return nil, err
	}
	a := r.acceptor.Load()
	if a == nil {
		return nil, fault.New(fault.ErrWrongNode, "node %d is not an acceptor of ring %d", h.cfg.Self, id)
	}
	for {
		if page, err := r.readStored(ctx, a, q); !errors.Is(err, store.ErrTrimmed) {
			return page.encode(), err
		}
	}
}

// encode returns
//
//	through | trimmed | fork | count | count × (head | body)
func (p *Page) encode() []byte {
	b := p.Fork.Append(wire.AppendUint(wire.AppendUint(nil, p.Through), p.Trimmed))
	b = wire.AppendUint(b, len(p.Entries))
	for i := range p.Entries {
		b = wire.AppendBytes(p.Entries[i].AppendHead(b), p.Entries[i].Body)
	}
	return b
}

func decodePage(b []byte) (Page, error) {
	r := wire.NewReader(b)
	p := Page{Through: merge.Slot(r.Uint()), Trimmed: merge.Slot(r.Uint()), Fork: paxos.ReadFork(r)}
	p.Entries = wire.List(r, func(r *wire.Reader) paxos.Entry {
		e := paxos.ReadHead(r)
		if e.Body = r.Bytes(); !e.Complete() {
			r.Fail("entry %d does not match its verdicts", e.Instance)
		}
		return e
	})
	return p, r.Close()
}

// startRead serves another member's Fetch from storage. When too many reads are
// under way it drops this one, and the member asks again.
func (r *Ring) startRead(read paxos.Read) {
	select {
	case r.host.repairs <- struct{}{}:
	default:
		return
	}
	a := r.acceptor.Load()
	r.host.wg.Go(func() {
		defer func() { <-r.host.repairs }()
		entries, err := a.log.Read(read.From, read.Reply.Decided, read.MaxBytes)
		r.checkDamage(err)
		read.Reply.Entries = entries // none after an error, which sends the member elsewhere
		r.send(read.To, read.Reply)
		r.host.cfg.Transport.Flush()
	})
}
