package ring

import "github.com/mrpd/mrpd/internal/paxos"

// Record returns what the ring holds under a name, as far as this node has learned.
func (r *Ring) Record(name string) paxos.Record {
	return inspect(r, func(c *paxos.Core) paxos.Record { return c.Record(name) })
}

// Watch has a ring that the Reader may not be reading signal Wake too, and skip for
// the Reader's batches, until stop is called. Call that only when done with the Reader.
func (rd *Reader) Watch(r *Ring) (stop func()) {
	pair := func(change int) {
		for _, s := range rd.sources {
			if s.Ring != r {
				s.pair(r, change)
			}
		}
	}
	r.watch(rd.wake)
	pair(1)
	return func() {
		pair(-1)
		r.unwatch(rd.wake)
	}
}
