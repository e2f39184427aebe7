package client

import (
	"context"
	"runtime"
	"slices"
	"time"
)

// A dispatcher sends a service's reads, or its writes. Whatever its lanes have due leaves
// as one bundle, so the number of requests does not grow with that of the partitions.
//
// Each request has a goroutine, which goes on to the next or ends. Close waits for them.
// Service.mu guards all but s and readOnly.
type dispatcher struct {
	s        *Service
	readOnly bool

	lanes   map[laneKey]*lane
	queued  []*lane // those that may have calls, the longest waiting first
	bundles int     // that count against eagerBundles
	bundled int     // their batches
	free    int     // goroutines that are about to look for a request
	crowded bool    // there have lately been several callers at once
}

// work sends requests until none is due. It starts as one of the free goroutines.
func (d *dispatcher) work(crowded bool) {
	for {
		if crowded {
			runtime.Gosched() // callers that are ready to run can join in
		}
		d.s.mu.Lock()
		d.free--
		single, bundle := d.take()
		d.staff()
		d.s.mu.Unlock()

		switch {
		case single != nil:
			single.run()
		case bundle != nil:
			bundle.run()
		default:
			return
		}

		var answered []*call
		d.s.mu.Lock()
		if single != nil {
			single.land()
		} else {
			bundle.land()
			answered = bundle.answered
		}
		d.free++
		crowded = d.crowded
		d.s.mu.Unlock()
		wake(answered)
	}
}

// The methods below need s.mu.

func (d *dispatcher) lane(key laneKey, parts []int) *lane {
	l := d.lanes[key]
	if l == nil {
		cfg := &d.s.c.cfg
		l = &lane{
			dispatcher: d, key: key, parts: slices.Clone(parts), maxBytes: min(cfg.BatchBytes, d.s.layout.Load().Limits.Message),
			apart: len(parts) > 1 || key.pages || !d.readOnly && cfg.Reply == ReplyUDP,
		}
		d.lanes[key] = l
	}
	return l
}

// enlist follows the queuing of calls in a lane.
func (d *dispatcher) enlist(l *lane) {
	if !l.listed {
		l.listed, d.queued = true, append(d.queued, l)
	}
	if d.free == 0 && l.due() {
		d.hire()
	}
}

// staff starts a goroutine if a batch is due and none is about to take it.
func (d *dispatcher) staff() {
	if d.free == 0 && slices.ContainsFunc(d.queued, (*lane).due) {
		d.hire()
	}
}

func (d *dispatcher) hire() {
	d.free++
	crowded := d.crowded
	d.s.c.work.Go(func() { d.work(crowded) })
}

// take returns the next request, if one is due: a batch that must go by itself, or else a
// bundle with a batch of each lane that is due.
func (d *dispatcher) take() (single *commandBatch, _ *bundle) {
	var batches []*commandBatch
	var served []*lane
	bytes, calls, overlaps := 0, 0, false
	passed := d.queued[:0]
	for _, l := range d.queued {
		if l.apart && !l.rejoin.IsZero() && time.Now().After(l.rejoin) {
			l.apart = false
		}
		hasRoom := single == nil && bytes < bundleBytes
		rest := &passed
		if hasRoom && l.due() && (len(batches) == 0 || l.mayBundle()) {
			shares, before := l.mayBundle(), l.bytes
			b := l.cut()
			if shares {
				batches = append(batches, b)
			} else {
				single = b
			}
			bytes, calls, overlaps = bytes+before-l.bytes, calls+len(b.calls), overlaps || l.busy > 1
			rest = &served
		}
		l.listed = len(l.queue) > 0
		if l.listed {
			*rest = append(*rest, l)
		}
		l.forgetIfIdle()
	}
	d.queued = append(passed, served...)
	if calls > 0 {
		d.crowded = calls > 1 || overlaps || d.bundles > 0
	}
	if single != nil {
		single.ctx, single.cancel = context.WithCancel(d.s.c.ctx)
	}
	if len(batches) == 0 {
		return single, nil
	}
	return nil, d.newBundle(batches)
}
