package sim

import (
	"fmt"

	"github.com/mrpd/mrpd/internal/check/linear"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/ownership"
)

// commands makes up a service's commands, and keeps their history.
type commands interface {
	// random begins a command. A survey reads as much as one command can.
	random(client int, survey bool) *operation
	// write and read begin a command for just these partitions.
	write(client int, partitions []int) *operation
	read(client, partition int) *operation
	check() linear.Report
}

// At first, partition 0 holds the keys and logs that start with a, partition 1 those with b, and so on.
func lowestKey(partition int) string {
	if partition == 0 {
		return ""
	}
	return string(rune('a' + partition))
}

// names picks keys or logs: two to a partition, so that commands meet often.
type names struct {
	load   *serviceLoad
	world  *World
	serial int
}

func (l *serviceLoad) names() names { return names{load: l, world: l.world} }

func (n *names) service() *topology.Service { return n.load.service() }

// partition picks one of those that the service began with, which stands for a first letter.
func (n *names) partition() int { return n.world.Rand.IntN(n.load.letters) }

func (n *names) in(partition int) string {
	return string([]byte{byte('a' + partition), byte('0' + n.world.Rand.IntN(2))})
}

// ownedBy returns a name that a partition has now.
func (n *names) ownedBy(partition int) string {
	m, name := n.load.owners.known.Map, n.in(partition)
	for i := 0; m.Of(name) != partition; i++ {
		if name = fmt.Sprint("k", i); !m.Hashed() {
			name = m.Spans[i].From + "0"
		}
	}
	return name
}

// spread returns a name in each of some partitions, or in one if no command may span them.
func (n *names) spread() []string {
	first := n.partition()
	list := []string{n.in(first)}
	for p := range n.load.letters {
		if p != first && n.service().SharedRing != 0 && n.world.Chance(0.7) {
			list = append(list, n.in(p))
		}
	}
	return list
}

// value returns a number that no other write has.
func (n *names) value() []byte {
	n.serial++
	return fmt.Append(nil, n.serial*1000)
}

type storeCommands struct {
	names
	history  *linear.Store
	versions map[string]uint64 // the last that any client saw
	raised   bool              // see atLevel2
	released map[int]bool      // the clients that are of the first release
}

func newStoreCommands(l *serviceLoad) *storeCommands {
	return &storeCommands{names: l.names(), history: linear.NewStore(), versions: map[string]uint64{}, released: map[int]bool{}}
}

func (s *storeCommands) check() linear.Report { return s.history.Check(checkTime) }

func (s *storeCommands) random(client int, survey bool) *operation {
	r, p := s.world.Rand, s.partition()
	c := storecmd.Command{Key: s.in(p), Value: s.value()}
	switch n := r.IntN(20); {
	case !survey && !s.released[client] && s.votes() && s.world.Chance(0.3):
		c = s.votedTxn()
	case survey || n < 3:
		c = storecmd.Command{Kind: storecmd.Scan}
		if s.service().SharedRing == 0 {
			c.Prefix = s.in(p)[:1]
		} else if !survey {
			c.From, c.Limit = Pick(r, "", "", s.in(p)), Pick[uint32](r, 0, 0, 2)
		}
	case n < 9:
		c.Kind, c.Value = storecmd.Read, nil
	case n < 12:
		c.Kind = Pick(r, storecmd.Put, storecmd.Put, storecmd.Insert, storecmd.Update)
	case n < 13:
		c.Kind, c.Value = storecmd.Delete, nil
	case n < 15:
		c.Kind, c.IfVersion = storecmd.Put, new(s.versions[c.Key])
	case n < 16:
		condition := storecmd.Condition{Test: Pick(r, storecmd.VersionIs, storecmd.Exists, storecmd.Absent), Key: c.Key, Version: s.versions[c.Key]}
		key := s.in(p)
		if first := s.load.owners.tables[0].Map; first.Of(key) != first.Of(c.Key) {
			key = c.Key // it must need no votes until keys move
		}
		c = storecmd.Command{Kind: storecmd.Txn, Conditions: []storecmd.Condition{condition}, Ops: []storecmd.Op{s.op(key)}}
	default:
		c = storecmd.Command{Kind: storecmd.Txn}
		for _, key := range s.spread() {
			c.Ops = append(c.Ops, s.op(key))
		}
	}
	return s.begin(client, c, nil)
}

func (s *storeCommands) write(client int, partitions []int) *operation {
	c := storecmd.Command{Kind: storecmd.Txn, AllOrNothing: s.votes()}
	for _, p := range partitions {
		c.Ops = append(c.Ops, storecmd.Op{Kind: storecmd.Put, Key: s.ownedBy(p), Value: s.value()})
	}
	return s.begin(client, c, nil)
}

func (s *storeCommands) read(client, partition int) *operation {
	return s.begin(client, storecmd.Command{Kind: storecmd.Read, Key: s.ownedBy(partition)}, nil)
}

func (s *storeCommands) op(key string) storecmd.Op {
	op := storecmd.Op{Kind: Pick(s.world.Rand, storecmd.Add, storecmd.Add, storecmd.Put, storecmd.Read), Key: key, Delta: 1}
	if op.Kind == storecmd.Put {
		op.Value = s.value()
	}
	return op
}

// begin records a command. Its answer goes to result too, unless that is nil.
func (s *storeCommands) begin(client int, c storecmd.Command, result *storecmd.Result) *operation {
	var level topology.Level // it never falls, since planning at the second level changes c
	op := &operation{plan: func(t *ownership.Table) ([]byte, command.Plan) {
		if !s.released[client] && (s.atLevel2() || t.Epoch > 0) {
			level = topology.Level2
		}
		layout := layoutOf(s.service().Routed(t), level)
		if s.load.hasQuota {
			layout.Quota = roomyQuota // a client that knows of none may have a txn refused in part
		}
		plan, err := c.Plan(layout)
		s.world.must(err)
		return c.Encode(), plan
	}}
	if s.released[client] {
		op.route(s.load.owners.tables[0].Table)
		op.named = op.partitions
	} else {
		op.route(s.load.owners.known)
	}
	call, partitions := s.history.Begin(client, c), len(op.partitions)
	op.refused, op.end = call.Refused, func(results [][]byte) {
		r, err := c.Combine(results)
		if err != nil && s.world.forked {
			return // the partitions may have had it in different histories
		}
		s.world.must(err)
		s.countTxn(&c, partitions, r.Status)
		call.End(r)
		if s.versions[c.Key] = r.Version; result != nil {
			*result = r
		}
	}
	return op
}

// layoutOf returns what commands are planned by. The Service is a copy, without its quota.
func layoutOf(s *topology.Service, level topology.Level) command.Layout {
	plain := *s
	plain.Quota = 0
	return command.Layout{Service: &plain, Level: level, Limits: topology.Limits{Message: 1 << 20}}
}

type logCommands struct {
	names
	history *linear.Log
	ends    map[string]uint64 // the last that any client saw
}

func newLogCommands(l *serviceLoad) *logCommands {
	return &logCommands{l.names(), linear.NewLog(), map[string]uint64{}}
}

func (l *logCommands) check() linear.Report { return l.history.Check(checkTime) }

func (l *logCommands) random(client int, survey bool) *operation {
	r := l.world.Rand
	c := logcmd.Command{Logs: []string{l.in(l.partition())}}
	c.Position = r.Uint64N(l.ends[c.Logs[0]] + 3)
	switch n := r.IntN(20); {
	case survey:
		c.Kind, c.Oldest = logcmd.Range, true
	case n < 8:
		c.Kind, c.Limit = Pick(r, logcmd.Read, logcmd.Range, logcmd.Info), Pick[uint32](r, 0, 2)
	case n < 9:
		c.Kind = logcmd.Trim
	case n < 14:
		c.Kind, c.Value = logcmd.Append, l.value()
	default:
		c.Kind, c.Value, c.Logs = logcmd.Append, l.value(), l.spread()
	}
	return l.begin(client, c)
}

func (l *logCommands) write(client int, partitions []int) *operation {
	c := logcmd.Command{Kind: logcmd.Append, Value: l.value()}
	for _, p := range partitions {
		c.Logs = append(c.Logs, l.in(p))
	}
	return l.begin(client, c)
}

func (l *logCommands) read(client, partition int) *operation {
	return l.begin(client, logcmd.Command{Kind: logcmd.Info, Logs: []string{l.in(partition)}})
}

func (l *logCommands) begin(client int, c logcmd.Command) *operation {
	call := l.history.Begin(client, c)
	return &operation{command: c.Encode(), partitions: c.Partitions(l.service()), readOnly: c.ReadOnly(), refused: call.Refused, end: func(results [][]byte) {
		result, err := c.Combine(results)
		l.world.must(err)
		call.End(result)
		l.ends[c.Logs[0]] = max(l.ends[c.Logs[0]], result.End)
	}}
}
