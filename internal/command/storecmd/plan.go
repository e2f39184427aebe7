package storecmd

import (
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
)

// Plan implements command.Command. It also fits the command to the cluster, by setting
// Format2 and CheckQuota, so call it before Encode.
func (c *Command) Plan(l command.Layout) (command.Plan, error) {
	if l.Level >= topology.Level2 && !c.Format2 {
		c.Format2 = true
	}
	p, err := c.plan(l)
	if c.Format2 && l.Quota > 0 && len(p.Partitions) > 1 && c.Grows() && !c.CheckQuota {
		c.CheckQuota = true
	}
	return p, err
}

// PlanEncoded is Plan for a command that a client has encoded, and that stays as it is.
func PlanEncoded(l command.Layout, b []byte) (command.Plan, error) {
	c, err := Decode(b)
	if err != nil {
		return command.Plan{}, err
	}
	if c.Kind == Configure {
		return command.Plan{}, invalid("only the cluster file sets the store's quota and history")
	}
	if c.Format2 && l.Level < topology.Level2 { // the sender may have heard of the level from another node
		return command.Plan{}, fault.New(fault.ErrUnavailable, "the command needs feature level 2, and this node has not heard that the cluster is at it")
	}
	c.PerPartition = true // the sender has chosen its partitions already
	return c.plan(l)
}

func (c *Command) plan(l command.Layout) (p command.Plan, err error) {
	if err := c.Validate(l.Limits); err != nil {
		return p, err
	}
	if l.Level < topology.Level2 && c.isFormat2() {
		return p, l.Level.Require(topology.Level2, c.novelty("format 2 of the store's commands"))
	}
	if p.Partitions, err = c.Partitions(l.Service); err != nil {
		return p, err
	}
	n := len(p.Partitions)
	p.ReadOnly, p.Separately = c.ReadOnly(), n > 1 && l.SharedRing == 0
	p.Separable = c.Kind == Scan || c.Kind == Usage || c.Kind == Changes || c.Kind == Compact || c.Kind == Configure
	if n > 1 && c.Kind == Txn && (len(c.Conditions) > 0 || c.HasOp(Txn)) {
		if c.Revision != 0 {
			return p, invalid("a txn at a revision can have conditions only if its keys are in one partition, but these are in %v", p.Partitions)
		}
		p.ReadOnly = false // only a command that is ordered can be voted on
	}
	if p.ReadOnly && c.Kind != Changes {
		p.Revision = c.Revision
	}
	c.planResults(&p, l.Limits.Message)
	switch {
	case p.Separately && !p.Separable:
		err = invalid("the command spans partitions %v, which needs a shared_ring for the store in the cluster file", p.Partitions)
	case p.Separately && !c.PerPartition:
		err = invalid("the scan spans partitions %v and the store has no shared_ring, so it cannot be atomic; ask for a per-partition scan", p.Partitions)
	}
	if c.Kind == Scan && l.Level >= topology.Level2 {
		c.planShares(&p)
	}
	p.Large = p.Large || p.Revision != 0 // it may wait, or be refused as a whole
	return p, err
}

// planShares adapts the plan of a scan to ReadSnapshot, which needs no shared ring, and holds
// about two pages however many the partitions.
func (c *Command) planShares(p *command.Plan) {
	n := len(p.Partitions)
	p.Separately, p.Page = false, p.Large && p.Revision == 0 && c.Budget() <= DefaultPageBytes
	p.Saved = p.Results - min(p.Results, 2*c.Budget())
	p.Results, p.Oversize = p.Results-p.Saved, p.Oversize/n
}

// planResults bounds the results, given that a value has at most maxValue bytes.
func (c *Command) planResults(p *command.Plan, maxValue int) {
	n := len(p.Partitions)
	all := n * c.Budget()
	switch {
	case c.Kind == Scan && !c.CountOnly, c.Kind == Changes:
		p.Large, p.Results, p.Oversize = true, all, n*max(maxValue-c.Budget(), 0)
	case c.Kind == DeleteRange && c.Previous:
		p.Large, p.Results = true, all
	case c.Previous:
		p.Large, p.Results = true, maxValue
	}
	ops := 0
	for op := range c.EachOp {
		ops++
		switch {
		case op.Kind == Scan && !op.CountOnly, op.Kind == DeleteRange && op.Previous:
			p.Large, p.Results = true, all
		case op.Kind == Read || op.Previous:
			p.Large, p.Results = true, min(p.Results+maxValue, all)
		}
	}
	p.Results += ops * OutcomeOverhead
}

// ReadOnly reports whether a valid command can never change the state.
func (c *Command) ReadOnly() bool {
	switch c.Kind {
	case Read, Scan, Usage, Changes:
		return true
	case Txn:
		return !c.HasOp(Put, Add, Delete, DeleteRange)
	default:
		return false
	}
}

// Grows reports whether a valid command may add to the keys and values.
func (c *Command) Grows() bool {
	return c.Kind == Insert || c.Kind == Update || c.Kind == Put || c.HasOp(Put, Add)
}

// NeedsVotes reports whether the partitions of a valid command must decide on it together, if
// there are several. They need not if none can refuse it, and it has one way to run.
func (c *Command) NeedsVotes() bool {
	switch {
	case !c.isFormat2() || c.Revision != 0:
		return false
	case c.Kind != Txn:
		return c.Kind == DeleteRange
	case len(c.Conditions) > 0 || c.HasOp(Txn):
		return true
	case c.ReadOnly():
		return false
	}
	for op := range c.EachOp {
		// A partition cannot tell whether a range reaches into others, and so whether it is alone.
		if op.Range != nil || op.Lease != 0 || op.KeepValue || op.KeepLease {
			return true
		}
	}
	return c.AllOrNothing || c.CheckQuota
}

// A Use is a key or a range that a command may read or write.
type Use struct {
	Key    string
	Range  *Range // in place of Key
	Writes bool
}

// Uses yields all that a valid command may read or write, with repeats.
func (c *Command) Uses(yield func(Use) bool) {
	switch c.Kind {
	case Read, Insert, Update, Put, Delete:
		yield(Use{Key: c.Key, Writes: c.Kind != Read})
	case Txn:
		for cond := range c.EachCondition {
			if !yield(Use{Key: cond.Key, Range: cond.Range}) {
				return
			}
		}
		for op := range c.EachOp {
			if op.Kind != Txn && !yield(Use{op.Key, op.Range, op.Kind != Read && op.Kind != Scan}) {
				return
			}
		}
	default:
		if c.Kind == Changes && c.Key != "" {
			yield(Use{Key: c.Key})
		} else {
			yield(Use{Range: new(c.Range()), Writes: !c.ReadOnly()})
		}
	}
}

// Keys yields the Uses that are single keys.
func (c *Command) Keys(yield func(string) bool) {
	for use := range c.Uses {
		if use.Range == nil && !yield(use.Key) {
			return
		}
	}
}

// Partitions returns the partitions that a valid command goes to, in rising order. In
// format 1 it refuses a txn that has conditions and spans partitions.
func (c *Command) Partitions(s *topology.Service) ([]int, error) {
	var parts []int
	add := func(p int) {
		if i, found := slices.BinarySearch(parts, p); !found {
			parts = slices.Insert(parts, i, p)
		}
	}
	for use := range c.Uses {
		if use.Range == nil {
			add(s.PartitionOf(use.Key))
			continue
		}
		for _, p := range use.Range.Span().partitions(s) {
			add(p)
		}
	}
	switch {
	case len(parts) == 0: // it has only empty txns within it
		return []int{s.Home()}, nil
	case len(parts) > 1 && len(c.Conditions) > 0 && !c.isFormat2():
		return nil, invalid("a txn with conditions needs all its keys in one partition, but these are in partitions %v; "+
			"feature level 2 lifts that (`mrpd cluster upgrade`)", parts)
	}
	return parts, nil
}

// Fits reports whether a txn is sure to keep a partition within its quota, counting every
// key that it writes as new. Replicas cannot refuse a txn that spans partitions unless
// they vote on it, so the front asks this first.
func (c *Command) Fits(s *topology.Service, u PartitionUsage) bool {
	var growth uint64
	for _, op := range c.Ops {
		if op.Kind != Put && op.Kind != Add || s.PartitionOf(op.Key) != u.Partition {
			continue
		}
		size := len(op.Value)
		if op.Kind == Add {
			size = MaxNumber
		}
		growth += uint64(len(op.Key) + size + KeyOverhead)
	}
	return u.Quota == 0 || growth == 0 || u.Bytes+growth <= u.Quota
}
