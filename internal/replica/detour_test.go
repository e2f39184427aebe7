package replica

import (
	"errors"
	"reflect"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// A move takes the keys from "g" to "m" from partition 0 to partition 1, one step at a time.
// Node 1 has no replica, node 2 has partition 0, and node 3 has partition 1.
type move struct {
	*cluster
	serial uint64
}

func startMove(t *testing.T) *move {
	c := newCluster(t, `
rings:
  - {id: 11, acceptors: [1]}
  - {id: 12, acceptors: [1]}
  - {id: 13, acceptors: [1]}
store:
  partitioning: range
  shared_ring: 12
  partitions:
    - {ring: 11, replicas: [2]}
    - {ring: 13, replicas: [3], from: m}
`)
	s := c.spec.Service("store")
	c.spec.Level, s.Owners = topology.Level2, s.FirstOwners()
	s.Generation, s.Partitions[1].From = 1, "g"
	c.tuning.GiveUp = patience
	c.startAll()
	m := &move{cluster: c}
	m.take(s.Aim(s.Owners))
	m.take(&ownership.Step{Kind: ownership.Begin, Transfer: ownership.Transfer{Part: ownership.Part{From: "g", To: "m"}, Destination: 1}})
	return m
}

func (m *move) propose(id topology.RingID, message []byte) {
	decided := make(chan error, 1)
	must(m.t, m.node(1).propose(id, message, func(_ paxos.Verdict, err error) { decided <- err }))
	must(m.t, <-decided)
}

// take orders a step, and waits until the replicas have applied it. Node 1 is not told.
func (m *move) take(s *ownership.Step) {
	s.Serial = m.serial
	m.propose(12, executor.StepMessage(s))
	for _, id := range []topology.NodeID{2, 3} {
		_, err := m.node(id).AwaitOwners(m.ctx, "store", m.serial)
		must(m.t, err)
	}
	m.serial++
}

func (m *move) on(partition int, f func(*executor.Executor) error) {
	r := m.node(topology.NodeID(2+partition)).runner("store", partition)
	_, err := r.read(m.ctx, &Read{Ask: func(c *Core) (Results, error) { return nil, f(c.executor) }}).ofRead()
	must(m.t, err)
}

// finish copies the frozen keys, and switches them.
func (m *move) finish() {
	for i := (executor.Import{Move: 2, Final: m.serial}); !i.CaughtUp; i.Index++ {
		m.on(0, func(x *executor.Executor) (err error) {
			i.Part, err = x.Export(i.Next, 1<<20)
			return err
		})
		m.propose(13, executor.ImportMessage(&i))
	}
	m.on(1, func(x *executor.Executor) error { return expect(x.Copy().CaughtUp, "the copy is %+v", x.Copy()) })
	m.take(&ownership.Step{Kind: ownership.Switch})
}

func (m *move) readAt(via topology.NodeID, epoch uint64, partition int, key string) (string, error) {
	command := storecmd.Command{Kind: storecmd.Read, Key: key}
	results, err := m.node(via).Read(m.ctx, "store", epoch, partition, [][]byte{command.Encode()})
	if err != nil {
		return "", err
	}
	result, err := command.Combine(results)
	return string(result.Value), err
}

func count(c *caller, key string, partitions ...int) Request {
	command := add(key)
	r := c.request(partitions, false, command.Encode())
	r.Acked = 0
	return r
}

func TestAWriteRunsOnceThoughItsKeyMoves(t *testing.T) {
	m := startMove(t)
	c := m.caller(1, "store")
	ran, refused := count(c, "h", 0), count(c, "h", 0)
	first, err := c.once(ran)
	must(t, err)
	m.take(&ownership.Step{Kind: ownership.Freeze})
	m.finish()

	for _, c.via = range []topology.NodeID{1, 2, 3} {
		if again, err := c.once(ran); err != nil || !reflect.DeepEqual(again, first) {
			t.Errorf("node %d answers a stale retry with %q, %v", c.via, again, err)
		}
		if _, err := c.once(refused); !errors.Is(err, fault.ErrMoved) {
			t.Errorf("node %d answers a stale write with %v", c.via, err)
		}
		if _, err := m.readAt(c.via, 0, 0, "h"); !errors.Is(err, fault.ErrMoved) {
			t.Errorf("node %d answers a stale read with %v", c.via, err)
		}
	}
	for _, r := range []*Request{&ran, &refused} {
		r.Epoch, r.Partitions, r.Rerouted = 1, []int{1}, true
	}
	for _, c.via = range []topology.NodeID{1, 2, 3} {
		_, err := c.once(ran)
		if before, _ := errors.AsType[*RanBefore](err); !reflect.DeepEqual(before, &RanBefore{Partitions: []int{0}, Results: first}) {
			t.Errorf("node %d answers a retry that is routed anew with %v: %+v", c.via, err, before)
		}
		_, err = c.once(refused)
		must(t, err)
		if value, err := m.readAt(c.via, 1, 1, "h"); value != "2" || err != nil {
			t.Errorf("node %d reads %q, %v after two writes", c.via, value, err)
		}
	}
	if opened, err := OpenedIn(m.caller(1, "store").session, ""); opened != 1 || err != nil {
		t.Errorf("a new session is of epoch %d, %v", opened, err)
	}
}

func TestAFreezeHoldsRequests(t *testing.T) {
	m := startMove(t)
	c := m.caller(1, "store")
	m.take(&ownership.Step{Kind: ownership.Freeze})
	var held []Pending
	for _, via := range []topology.NodeID{1, 2} { // one that has yet to hear of it, and one that has
		p, err := m.node(via).Submit(count(c, "h", 0), Executed)
		must(t, err)
		held = append(held, p)
	}
	started := make(chan error, 1)
	defer m.node(2).Start([]Request{count(c, "h", 0)}, func(_ int, _ Results, err error) { started <- err })()
	m.take(&ownership.Step{Kind: ownership.Thaw})
	for _, p := range held {
		_, err := p.Wait(m.ctx)
		must(t, err)
	}
	must(t, <-started)
	m.wantValue(1, "h", 3)
}
