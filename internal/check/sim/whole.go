package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/replica"
)

// G11, that a transaction is whole, is checked three ways. The model of linearizability knows
// nothing of partitions or aborts, Combine fails if two partitions report different branches,
// and every replica must be given the same votes on a command, in a replay too.

// votes is what a run has seen of its replicas' voting.
type votes struct {
	given  map[uint64]string // by the command's revision
	onCast func(*runner)     // if set, it is called before a replica's votes leave it
	few    bool              // the replicas have room for few
}

// cast is told of each run of votes that a replica's machine gives.
func (l *serviceLoad) cast(r *runner, count int) {
	if count > 1 {
		l.world.Count("voted ahead")
	}
	if l.votes.onCast != nil {
		l.votes.onCast(r)
	}
}

// checkVotes is told of the votes that a replica's machine is given.
func (l *serviceLoad) checkVotes(r *runner, revision uint64, given [][]byte) {
	w, text := l.world, fmt.Sprintf("%x", given)
	if was, ok := l.votes.given[revision]; ok && was != text && !w.forked {
		w.Failf("whole txns: node %d gives partition %d the votes %s at revision %d, where a replica had %s", r.node.ID, r.partition.index, text, revision, was)
	}
	l.votes.given[revision] = text
	w.Count("command run with votes")
}

func (l *serviceLoad) voteMishaps() []mishap {
	return []mishap{
		{"burst of transfers", func(*World, *Node, time.Duration) { l.burst() }},
		{"trap for a vote on a txn", func(*World, *Node, time.Duration) {
			l.votes.onCast = l.strikeAtVote
			l.burst()
		}},
	}
}

// burst starts a few transfers at once, which share a batch, with or without a key.
func (l *serviceLoad) burst() {
	s, ok := l.commands.(*storeCommands)
	busy := len(slices.DeleteFunc(slices.Clone(l.clients), func(c *client) bool { return c.op == nil }))
	if !ok || !s.votes() || l.crowded || l.leases != nil || busy > 4 { // more would slow Porcupine
		return
	}
	keys := s.spread()
	from, to := keys[0][:1], keys[len(keys)-1][:1]
	begin := func(account string) (*client, *operation) {
		c := l.newClient(&session{life: replica.SessionLife})
		return c, s.begin(c.id, transfer(from+account, to+account, s.amount()), nil)
	}
	carrier, last := begin("1")
	for _, account := range []string{"0", "1", "0"} {
		c, op := begin(account)
		if slices.Equal(op.partitions, last.partitions) {
			c.carrier = carrier
		}
		c.start(op)
	}
	carrier.start(last)
}

// strikeAtVote strikes a replica that has just voted, or its partition, before it has the outcome
// or soon after.
func (l *serviceLoad) strikeAtVote(r *runner) {
	w, p := l.world, r.partition
	if w.Chance(0.5) {
		return
	}
	l.votes.onCast = nil
	blow := p.randomBlow()
	w.After(Pick(w.Rand, 0, w.Between(0, 2*w.net.delay)), func() {
		if !w.Healed {
			w.Count("struck between a vote and its outcome")
			w.strike(blow, r.node)
		}
	})
}

// atLevel2 reports whether all the store's rings have been, so that any replica can run format 2.
func (s *storeCommands) atLevel2() bool {
	below := func(r topology.Ring) bool { return s.world.truth[r.ID].last.Level < topology.Level2 }
	s.raised = s.raised || !slices.ContainsFunc(s.world.Cluster.Rings, below)
	return s.raised
}

func (s *storeCommands) votes() bool { return s.service().SharedRing != 0 && s.atLevel2() }

// amount is about what a key may hold.
func (s *storeCommands) amount() int64 {
	return Pick(s.world.Rand, 0, 1, s.world.Rand.Int64N(int64(s.serial+1)*1000))
}

func transfer(from, to string, amount int64) storecmd.Command {
	return storecmd.Command{
		Kind: storecmd.Txn, AllOrNothing: true,
		Conditions: []storecmd.Condition{{Test: storecmd.NumberIs, Key: from, Relation: storecmd.AtLeast, Number: amount}},
		Ops:        []storecmd.Op{{Kind: storecmd.Add, Key: from, Delta: -amount}, {Kind: storecmd.Add, Key: to, Delta: amount}},
	}
}

// votedTxn makes up a txn that is likely to span partitions and to need their votes.
func (s *storeCommands) votedTxn() storecmd.Command {
	w, keys := s.world, s.spread()
	if w.Chance(0.3) {
		return transfer(keys[0], keys[len(keys)-1], s.amount())
	}
	c, testsVersion := storecmd.Command{Kind: storecmd.Txn, AllOrNothing: w.Chance(0.5)}, false
	for range w.Rand.IntN(3) {
		condition := s.condition()
		c.Conditions, testsVersion = append(c.Conditions, condition), testsVersion || condition.Test == storecmd.VersionIs
	}
	for _, key := range keys {
		c.Ops = append(c.Ops, s.richOp(key))
	}
	if len(c.Conditions) > 0 && w.Chance(0.6) {
		c.Else = []storecmd.Op{{Kind: storecmd.Read, Key: keys[0]}}
		if !testsVersion { // see linear.Store
			c.Else = append(c.Else, s.richOp(s.in(s.partition())))
		}
	}
	return c
}

func (s *storeCommands) condition() storecmd.Condition {
	r, key := s.world.Rand, s.in(s.partition())
	c := storecmd.Condition{Test: Pick(r, storecmd.NumberIs, storecmd.NumberIs, storecmd.VersionIs, storecmd.Exists, storecmd.Absent), Key: key}
	if c.Test == storecmd.VersionIs {
		c.Version = s.versions[key]
		return c
	}
	if c.Test == storecmd.NumberIs {
		c.Relation, c.Number = Pick(r, storecmd.AtLeast, storecmd.AtMost), s.amount()
	}
	if s.world.Chance(0.2) {
		c.Key, c.Range = "", s.keyRange()
	}
	return c
}

func (s *storeCommands) keyRange() *storecmd.Range {
	a, b := s.in(s.partition()), s.in(s.partition())
	return &storecmd.Range{From: min(a, b), To: max(a, b), ToExcluded: a != b && s.world.Chance(0.5)}
}

// richOp may also be one on a range, or one that has a later txn refused.
func (s *storeCommands) richOp(key string) storecmd.Op {
	switch r := s.world.Rand; r.IntN(12) {
	case 0:
		return storecmd.Op{Kind: storecmd.Scan, Range: s.keyRange(), Limit: Pick[uint32](r, 0, 2), Count: s.world.Chance(0.5)}
	case 1:
		return storecmd.Op{Kind: storecmd.DeleteRange, Range: s.keyRange()}
	case 2:
		return storecmd.Op{Kind: storecmd.Delete, Key: key}
	case 3:
		return storecmd.Op{Kind: storecmd.Put, Key: key, Value: append(s.value(), 'x')}
	}
	return s.op(key)
}

// countTxn notes how a txn that was voted on has ended.
func (s *storeCommands) countTxn(c *storecmd.Command, partitions int, status storecmd.Status) {
	if partitions == 1 || !c.NeedsVotes() {
		return
	}
	switch status {
	case storecmd.OK:
		s.world.Count("voted txn ran")
	case storecmd.Conflict:
		s.world.Count("voted txn ran its else")
	default:
		s.world.Count("voted txn refused whole")
	}
	if partitions > 3 {
		s.world.Count("voted txn over four to six partitions")
	}
}
