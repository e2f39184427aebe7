package storecmd

import (
	"bytes"
	"slices"

	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/ownership"
)

// A Rerouting takes a batch that was routed by the store's first table to the partitions that own
// its keys now, and gives their results the shape that the sender expects. It is for clients of
// the first release, which never ask for the table again.
type Rerouting struct {
	// Legs are the requests to make. A batch of writes stays one request, so that it runs once
	// under its number. Queries have a leg for each set of partitions, so that most skip the log.
	Legs []Leg

	first    command.Layout
	named    []int
	commands []rerouted
}

// A Leg is some commands of a batch, with the plan of them all. A leg of queries is not
// ReadOnly if its partitions must vote on their conditions.
type Leg struct {
	command.Plan
	Commands [][]byte
}

type rerouted struct {
	Command
	leg, index int
	// share says that it is a scan of which the sender asks each partition for its own keys.
	share bool
}

// Reroute plans a batch by a Table. The batch must be valid for the partitions that it names in
// the first layout, which is that of the topology.
func Reroute(first command.Layout, t *ownership.Table, named []int, readOnly bool, commands [][]byte) (*Rerouting, error) {
	r := &Rerouting{first: first, named: named, commands: make([]rerouted, len(commands))}
	now := first
	now.Service = first.Routed(t)
	for i, encoded := range commands {
		c := &r.commands[i]
		plan, err := c.replan(encoded, first, now, named)
		if err != nil {
			return nil, err
		}
		plan.ReadOnly = plan.ReadOnly && readOnly
		c.leg = slices.IndexFunc(r.Legs, func(l Leg) bool {
			return !readOnly || l.ReadOnly == plan.ReadOnly && slices.Equal(l.Partitions, plan.Partitions)
		})
		if c.leg < 0 {
			c.leg, r.Legs = len(r.Legs), append(r.Legs, Leg{Plan: command.Plan{Epoch: t.Epoch, ReadOnly: plan.ReadOnly}})
		}
		leg := &r.Legs[c.leg]
		if err := leg.add(plan); err != nil {
			return nil, err
		}
		c.index, leg.Commands = len(leg.Commands), append(leg.Commands, encoded)
	}
	// A txn that was sent to one partition may be refused as a whole, by a condition or by the
	// quota. Several partitions must vote to do that, and they vote only in format 2.
	for i := range r.commands {
		c := r.commands[i]
		if leg := &r.Legs[c.leg]; c.Kind == Txn && len(named) == 1 && len(leg.Partitions) > 1 {
			c.Format2 = true
			leg.Commands[c.index] = c.Encode()
		}
	}
	return r, nil
}

var errNeedsEpoch = invalid("the store's keys have moved, so a request with this command needs the epoch that describe returns")

func (c *rerouted) replan(encoded []byte, first, now command.Layout, named []int) (_ command.Plan, err error) {
	if IsLease(encoded) {
		return command.Plan{}, errNeedsEpoch
	}
	if c.Command, err = Decode(encoded); err != nil {
		return command.Plan{}, err
	}
	if c.Kind == Scan {
		all, _ := c.Partitions(first.Service) // only a txn can fail
		c.share = len(named) < len(all)
	}
	aboutKeys := c.Kind <= Txn || c.Kind == DeleteRange
	if !aboutKeys || c.share && (c.Count || c.CountOnly) {
		return command.Plan{}, errNeedsEpoch
	}
	voted := c.Command
	voted.Format2 = true
	return voted.plan(now)
}

func (l *Leg) add(plan command.Plan) error {
	for _, p := range plan.Partitions {
		if i, found := slices.BinarySearch(l.Partitions, p); !found {
			l.Partitions = slices.Insert(l.Partitions, i, p)
		}
	}
	return l.Add(plan)
}

// Reshape returns the results of each partition that the batch named. It takes those of each
// leg, by partition and then by command. They may be from an earlier attempt at the batch,
// whichever partitions that went to.
func (r *Rerouting) Reshape(legs [][][][]byte) ([][][]byte, error) {
	shaped := make([][][]byte, len(r.named))
	for p := range shaped {
		shaped[p] = make([][]byte, len(r.commands))
	}
	for i := range r.commands {
		c := &r.commands[i]
		var results [][]byte
		for _, ofPartition := range legs[c.leg] {
			if result := ofPartition[c.index]; !bytes.Equal(result, notMine) {
				results = append(results, result)
			}
		}
		whole, empty, err := r.join(c, results)
		if err != nil {
			return nil, err
		}
		shaped[0][i] = whole
		for p := 1; p < len(shaped); p++ {
			shaped[p][i] = empty
		}
	}
	return shaped, nil
}

// notMine is what a partition answers to a command for another.
var notMine = (&Result{Status: Invalid}).Encode()

// join returns one result for all of a command, and one that adds nothing to it in Combine.
func (r *Rerouting) join(c *rerouted, results [][]byte) (whole, empty []byte, _ error) {
	switch {
	case len(results) == 0:
		return notMine, notMine, nil
	case len(results) == 1 && c.Kind < Scan:
		return results[0], nil, nil
	}
	all, err := c.Combine(decisive(results))
	if err != nil {
		return nil, nil, err
	}
	if c.share {
		all.Entries = slices.DeleteFunc(all.Entries, func(e Entry) bool { return r.first.PartitionOf(e.Key) != r.named[0] })
	}
	if all.Format2 = c.Format2; !all.Format2 {
		for i := range all.Outcomes {
			if all.Outcomes[i].Status == Newline {
				all.Outcomes[i].Status = NotNumber
			}
		}
	}
	whole = all.Encode()
	all.Entries, all.Next, all.Count, all.Outcomes = nil, "", 0, nil
	return whole, all.Encode(), nil
}

// decisive returns the refusals among some results, or all of them if there is none. A partition
// that is named for another command's sake says OK to a txn that is not voted on.
func decisive(results [][]byte) [][]byte {
	refusals := slices.DeleteFunc(slices.Clone(results), func(b []byte) bool { return statusOf(b) == OK })
	if len(refusals) == 0 {
		return results
	}
	return refusals
}

// statusOf returns that of an encoded Result, which follows its format and its kind.
func statusOf(result []byte) Status {
	if len(result) < 3 {
		return Invalid
	}
	return Status(result[2])
}
