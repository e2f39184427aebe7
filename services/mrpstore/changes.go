package mrpstore

import (
	"iter"
	"slices"

	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// These bound the work for one page of changes, during which the partition does nothing else.
const (
	maxExamined = 1 << 16 // changes, up to the end of a revision
	maxChain    = 1 << 12 // steps back along one key's past
)

// changes answers a Changes command, given the revision through which the table is complete.
func (t *table) changes(c storecmd.Command, complete uint64) storecmd.Result {
	h := &t.history
	r := storecmd.Result{Revision: complete, Oldest: max(h.dropped+1, t.compacted)}
	if c.After < h.dropped {
		r.Status = storecmd.Compacted
		return r
	}
	if c.Revision != 0 {
		r.Revision = min(c.Revision, complete)
	}
	span, skip := c.Range().Span(), c.Skip
	var revision uint64 // that is being examined
	var whole, examined, bytes int
	for next := range t.candidates(span, c.After) {
		if next.revision > r.Revision {
			break
		}
		if next.revision != revision {
			revision, whole = next.revision, len(r.Changes)
			if examined >= maxExamined {
				r.Revision, r.More = revision-1, true
				break
			}
		}
		examined++
		if !span.Has(next.key()) {
			continue
		}
		if skip > 0 {
			skip--
			continue
		}
		change := next.report(c.Previous)
		bytes += change.Size()
		n := len(r.Changes)
		overBytes := bytes > c.Budget() && (n > 0 || c.MayBeEmpty)
		overLimit := whole > 0 && c.Limit > 0 && n >= int(c.Limit)
		if overBytes || overLimit {
			r.Revision, r.More, r.Partial = revision-1, true, whole == 0
			if !r.Partial {
				r.Changes = r.Changes[:whole]
			}
			break
		}
		r.Changes = append(r.Changes, change)
	}
	return r
}

// candidates yields, in order, changes above a revision that include all those to a span.
func (t *table) candidates(span storecmd.Span, after uint64) iter.Seq[*change] {
	if chain, ok := t.chain(span, after); ok {
		return slices.Values(chain)
	}
	return func(yield func(*change) bool) {
		for i := t.history.above(after); i < t.history.len; i++ {
			if !yield(t.history.at(i)) {
				return
			}
		}
	}
}

// chain returns the changes above a revision to a span of one key, unless there are many.
func (t *table) chain(span storecmd.Span, after uint64) (chain []*change, ok bool) {
	if !span.Single() {
		return nil, false
	}
	h := &t.history
	for r, i := t.newest(span.From), h.len; r.revision() > after; {
		if len(chain) == maxChain {
			return nil, false
		}
		i = h.find(r, i)
		c := h.at(i)
		chain, r = append(chain, c), c.record(c.before)
	}
	slices.Reverse(chain)
	return chain, true
}

func (c *change) report(previous bool) storecmd.Change {
	report := storecmd.Change{Entry: c.record(c.after).entry(), Op: c.op}
	report.Key, report.Revision = c.key(), c.revision
	if previous && !c.created() {
		report.Previous = new(c.record(c.before).entry())
	}
	return report
}
