package server

import "github.com/mrpd/mrpd/internal/base/fault"

// A read of one partition hands its result over as soon as it has one. Results that come
// through a ring, or from several partitions, can pile up before their callers see them: a
// batch is applied whole, and one partition may run ahead of another. So where memory is
// short, such a request first takes room for the most that it could return.

// reserveResults takes that room, and returns a function that gives it back.
func (c *serviceCall) reserveResults(most int) (release func(), err error) {
	s := c.conn.s
	if s.results == nil || most == 0 {
		return func() {}, nil
	}
	if !s.results.take(c.ctx, most) {
		return nil, fault.New(fault.ErrOverloaded, "node %d has set aside its limit of %d bytes for results", s.cfg.NodeID, s.results.size)
	}
	return func() { s.results.give(most) }, nil
}
