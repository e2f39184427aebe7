package server

import (
	"errors"
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/replica"
)

// A read of one partition hands its result over as soon as it has one, and can be refused
// then if there is no room for the reply. Results that come through a ring, or from several
// partitions, can pile up before their callers see them, and those of a write cannot be
// refused at all. So such a request takes room for its results before it runs, and keeps
// that until its reply has been sent.

const (
	// maxWriteResults bounds the results of a batch of writes. A replica would drop a
	// little more than this, after it had run them.
	maxWriteResults = 64 << 20
	// probeBytes is how much of a txn's values are read in order to learn their size.
	probeBytes = 256 << 10
)

// reserveResults takes that room for a valid request, unless its results are within the
// connection's allowance. It first gives up what the call had taken before.
func (c *serviceCall) reserveResults(r replica.Request, plan command.Plan) error {
	s, most := c.conn.s, plan.Results
	s.results.give(c.reserved)
	c.reserved = 0
	if s.cfg.Limits.Tight {
		most += plan.Oversize
	}
	if most <= allowance {
		return nil
	}
	c.awaitTurn() // or it could hold room that an earlier request of the connection waits for
	tooMany := func() bool { return !r.ReadOnly && len(r.Commands) > 1 && most > maxWriteResults }
	// While there is room for the worst case, that is cheaper than finding out.
	if r.ReplyTo == nil && !tooMany() && s.results.sem.TryAcquire(min(int64(most), s.results.size)) {
		c.reserved = most
		return nil
	}
	if plan.Large && r.Service == topology.StoreService {
		spare, err := c.measure(r)
		if err != nil {
			return err
		}
		most -= spare
	}
	switch {
	case most <= allowance:
		return nil
	case tooMany():
		return fault.New(fault.ErrInvalid, "the request may return %d bytes, above the limit of %d; send fewer commands at once", most, maxWriteResults)
	case !s.results.take(c.bounded(), most):
		return fault.New(fault.ErrOverloaded, "node %d has set aside its limit of %d bytes for results", s.cfg.NodeID, s.results.size)
	}
	c.reserved = most
	return nil
}

// measure reads the keys that a request's txns will read, and returns by how many bytes
// their plans overstate the results. A txn whose values are over probeBytes keeps its plan.
func (c *serviceCall) measure(r replica.Request) (spare int, _ error) {
	var probes []storecmd.Command
	var queries [][]byte
	var planned []int
	largest := 0 // the request itself may write a value of about this size before it reads it
	for _, encoded := range r.Commands {
		largest = max(largest, len(encoded))
		txn, _ := storecmd.Decode(encoded) // it has been vetted
		plan, _ := txn.Plan(c.layout)
		reads := slices.DeleteFunc(txn.Ops, func(op storecmd.Op) bool { return op.Kind != storecmd.Read })
		if len(reads) > 0 {
			probe := storecmd.Command{Kind: storecmd.Txn, Ops: reads, MaxBytes: probeBytes}
			probes, queries = append(probes, probe), append(queries, probe.Encode())
			planned = append(planned, plan.Results-len(txn.Ops)*storecmd.OutcomeOverhead)
		}
	}
	if len(probes) == 0 {
		return 0, nil
	}
	results, err := c.readEach(r, queries...)
	if errors.Is(err, fault.ErrResultGone) { // even the probes' results are over the limit
		return 0, nil
	}
	for i := 0; err == nil && i < len(probes); i++ {
		var found storecmd.Result
		found, err = probes[i].Answer(resultsOf(i, results))
		size := 0
		for _, o := range found.Outcomes {
			size += max(len(o.Value), largest)
			if o.Status == storecmd.Omitted {
				size += planned[i]
			}
		}
		spare += max(planned[i]-size, 0)
	}
	return spare, err
}

// reserveReply accounts for a reply that holds results. If wrote, they are those of
// a write, which must not seem to have had no effect.
func (c *serviceCall) reserveReply(wrote bool, results ...replica.Results) error {
	s, size := c.conn.s, 0
	for _, list := range results {
		size += replyBytes(list)
	}
	switch {
	case size <= c.reserved:
		c.grow(size)
	case c.hold(size):
	case !wrote:
		return s.noRoomForReply(fault.ErrOverloaded)
	case s.replies.take(c.bounded(), size): // no plan foresaw these, as with a user's own service
		c.held = size
	default:
		return s.noRoomForReply(fault.ErrOutcomeUnknown)
	}
	return nil
}

// replyBytes is what results take in a reply.
func replyBytes(results replica.Results) (size int) {
	for _, r := range results {
		size += 4 + len(r)
	}
	return size
}
