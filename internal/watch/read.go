package watch

import (
	"errors"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/replica"
)

// awaitFor is how long an Await waits.
const awaitFor = 5 * time.Second

// A ReadKind says when a Read runs.
type ReadKind uint8

// The kinds.
const (
	// Head learns the partition's last change, linearizably.
	Head ReadKind = iota
	// Await returns the changes above After, once there may be some. It asks nothing of the
	// rings, so idle ones rest.
	Await
	// Reach returns them once the partition is complete through Through, and has its rings skip to there.
	Reach
	readKinds
)

// A Read is a question for any replica of one partition. Its owner runs what Query returns
// and gives the outcome to Take, until that says that it is over. It repeats a query that is
// refused with fault.ErrSwitching.
type Read struct {
	Kind           ReadKind
	Partition      int
	RoutedBy       uint64 // the epoch of owners that its queries carry
	After, Through uint64

	of       *partition
	watchers []*watcher // that a Head is for
	keys     storecmd.Span
	previous bool
	maxBytes int
	// onlyIfFits has it stop before a revision that is larger than maxBytes. Otherwise it reads
	// at least one revision, whatever the size.
	onlyIfFits bool

	page  page
	epoch replica.Epoch
	err   error
}

// A page has whole revisions: all the changes that were asked for, as far as through.
type page struct {
	changes         []*storecmd.Change
	through         uint64
	changed, oldest uint64 // as in a partition
}

func (r *Read) command() *storecmd.Command {
	if r.Kind == Head {
		return &storecmd.Command{Kind: storecmd.Usage, Format2: true}
	}
	c := &storecmd.Command{Kind: storecmd.Changes, After: r.After, Previous: r.previous, MaxBytes: uint32(r.maxBytes), MayBeEmpty: r.onlyIfFits}
	if r.keys.Single() {
		c.Key = r.keys.From
	} else {
		c.From, c.To, c.ToExcluded = r.keys.From, r.keys.End, r.keys.End != ""
	}
	// An end that was included has grown by a zero byte, and may be too long for a bound.
	if len(c.To) > storecmd.MaxKey {
		c.To, c.ToExcluded = c.To[:storecmd.MaxKey], false
	}
	if n := len(r.page.changes); n > 0 { // the rest of a revision that is larger than a page
		c.Revision = r.page.changes[0].Revision
		c.After, c.Skip, c.MaxBytes = c.Revision-1, uint32(n), storecmd.MaxResultBytes
	}
	return c
}

// Query returns the next command to run, and when.
func (r *Read) Query() ([]byte, replica.When) {
	c := r.command()
	switch {
	case r.Kind == Head:
		return c.Encode(), replica.When{}
	case c.Skip > 0:
		return c.Encode(), replica.When{Through: c.Revision}
	case r.Kind == Reach:
		return c.Encode(), replica.When{Through: r.Through}
	}
	return c.Encode(), replica.When{After: r.After, Wait: awaitFor}
}

// Take is given the outcome of the last Query, and reports whether the Read is over.
func (r *Read) Take(result []byte, epoch replica.Epoch, err error) (over bool) {
	var found storecmd.Result
	if err == nil {
		found, err = r.command().Answer([][]byte{result})
	}
	if err == nil && len(r.page.changes) > 0 && epoch != r.epoch {
		err = errors.New("it has gone on in a new history")
	}
	if r.err = err; err != nil {
		if !errors.Is(err, fault.ErrCompacted) { // so a watcher knows that it may try again
			r.err = fault.New(fault.ErrUnavailable, "store partition %d cannot be watched: %v", r.Partition, err)
		}
		return true
	}
	if found.Partial && r.onlyIfFits {
		found.Changes, found.Partial = nil, false
	}
	for i := range found.Changes {
		r.page.changes = append(r.page.changes, &found.Changes[i])
	}
	r.epoch, r.page.through, r.page.changed, r.page.oldest = epoch, found.Revision, found.Changed, found.Oldest
	if r.Kind == Head {
		r.page.oldest++ // the oldest state can be read, but not the change that made it
	}
	return !found.Partial
}
