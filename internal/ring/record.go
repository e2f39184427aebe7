package ring

import "github.com/mrpd/mrpd/internal/paxos"

// Record returns what the ring holds under a name, as far as this node has learned.
func (r *Ring) Record(name string) paxos.Record {
	return inspect(r, func(c *paxos.Core) paxos.Record { return c.Record(name) })
}

// Watch has a ring that the Reader may not be reading signal Wake too, until stop
// is called. Call that only when done with the Reader.
func (rd *Reader) Watch(r *Ring) (stop func()) {
	r.watch(rd.wake)
	return func() { r.unwatch(rd.wake) }
}
