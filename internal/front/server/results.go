package server

import (
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// A read of one partition hands its result over as soon as it has one. Results that come
// through a ring, or from several partitions, can pile up before their callers see them: a
// batch is applied whole, and one partition may run ahead of another. So where memory is
// short, such a request first takes room for the most that it could return.

// reserveResults takes that room for valid commands, and returns a function that gives it back.
func (c *serviceCall) reserveResults(partitions int, readOnly bool, commands [][]byte) (release func(), err error) {
	s := c.conn.s
	if s.results == nil {
		return func() {}, nil
	}
	most := 0
	for _, command := range commands {
		most += c.mostResults(partitions, readOnly, command)
	}
	if most > 0 && !s.results.take(c.ctx, most) {
		return nil, fault.New(fault.ErrOverloaded, "node %d has set aside its limit of %d bytes for results", s.cfg.NodeID, s.results.size)
	}
	return func() { s.results.give(most) }, nil
}

// mostResults bounds the values that a command returns. Of a service that is not the store,
// it takes a query to return one value from each partition, and a write none.
func (c *serviceCall) mostResults(partitions int, readOnly bool, command []byte) int {
	value := c.limits.Message
	if c.spec.Name != topology.StoreService {
		if readOnly {
			return partitions * value
		}
		return 0
	}
	cmd, err := storecmd.Decode(command)
	switch {
	case err != nil: // the replicas will refuse it
		return 0
	case cmd.Kind == storecmd.Scan:
		return partitions * max(cmd.Budget(), value)
	}
	reads := 0
	for _, op := range cmd.Ops {
		if op.Kind == storecmd.Read {
			reads++
		}
	}
	return min(reads*value, partitions*cmd.Budget())
}
