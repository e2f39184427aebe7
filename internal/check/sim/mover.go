package sim

import (
	"iter"
	"math/rand/v2"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/mover"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// randomMoverTuning has a few small keys take several moves and pieces, and freezes run out.
func randomMoverTuning(r *rand.Rand) mover.Tuning {
	t := mover.DefaultTuning()
	t.MoveBytes, t.MoveShare = Pick(r, 300, t.MoveBytes), Pick(r, 0.25, 1, 1)
	t.PieceBytes = Pick(r, 300, t.PieceBytes, t.PieceBytes)
	t.Rest = Pick(r, 0, t.Rest)
	t.Freeze = Pick(r, 50*time.Millisecond, t.Freeze, time.Second)
	t.Turn = Pick(r, 20*time.Millisecond, 300*time.Millisecond, t.Turn)
	t.Call, t.Patience = Pick(r, 500*time.Millisecond, t.Call), time.Second
	return t
}

// A moverCluster is the mover.Cluster of one life of a node. Its Mover runs in a coroutine.
type moverCluster struct {
	host  *host
	world *World
	core  *mover.Mover
	next  func() (struct{}, bool)
	yield func(struct{}) bool
	wake  func() // if set, it waits for the node's table or topology to change
}

func startMover(h *host) *moverCluster {
	moves := h.load.moves
	c := &moverCluster{host: h, world: h.load.world, core: mover.New(h.node.ID, moves.tuning)}
	var stop func()
	c.next, stop = iter.Pull(func(yield func(struct{}) bool) {
		c.yield = yield
		defer func() {
			if failure := recover(); failure != nil && failure != any(errGone) {
				panic(failure)
			}
		}()
		for {
			if !h.hasReplica() || c.core.Round(c) {
				_ = c.await(0, func(done func(error)) { c.wake = func() { done(nil) } })
			}
		}
	})
	moves.stops = append(moves.stops, stop)
	h.node.After(0, func() { c.next() })
	return c
}

// await starts a call, and waits for its end, or for a time unless that is zero. When the run
// ends it panics with errGone, since nothing else would stop a Round.
func (c *moverCluster) await(within time.Duration, start func(done func(error))) (err error) {
	n, life, over := c.host.node, c.host.node.life, false
	done := func(outcome error) {
		if !over && n.life == life {
			over, err, c.wake = true, outcome, nil
			n.After(0, func() { c.next() })
		}
	}
	if within != 0 {
		n.After(time.Duration(float64(max(within, 0))/n.rate)+1, func() { done(errGone) })
	}
	if start(done); !c.yield(struct{}{}) {
		panic(errGone)
	}
	return err
}

func (c *moverCluster) nudge() {
	if c != nil && c.wake != nil {
		c.wake()
	}
}

func (c *moverCluster) Now() time.Duration         { return c.host.node.Clock() }
func (c *moverCluster) Service() *topology.Service { return c.host.service() }
func (c *moverCluster) Table() *ownership.Table    { return c.host.table }

func (c *moverCluster) Await(serial uint64, within time.Duration) {
	for end := c.Now() + within; c.Table().Serial <= serial && c.Now() < end; {
		c.host.fetchTable()
		_ = c.await(end-c.Now(), func(done func(error)) { c.wake = func() { done(nil) } })
	}
}

func (c *moverCluster) Ask(partition int, q replica.MoveQuestion, within time.Duration) (replica.MoveAnswer, error) {
	read := q.Read()
	if err := c.await(max(within, 1), func(done func(error)) { c.host.ask(partition, read, func() { done(read.Err) }) }); err != nil {
		return replica.MoveAnswer{}, err
	}
	a, err := replica.DecodeMoveAnswer(read.Results)
	c.world.must(err)
	return a, nil
}

func (c *moverCluster) Import(partition int, piece *replica.Piece, within time.Duration) error {
	if !c.Service().Has(partition) {
		return errGone
	}
	c.world.Count("piece of a copy sent")
	return c.order(c.Service().Partitions[partition].Ring, executor.ImportMessage(piece), within)
}

func (c *moverCluster) Order(step *ownership.Step, within time.Duration) error {
	return c.order(c.Service().SharedRing, executor.StepMessage(step), within)
}

// order may be held up on its way for longer than the mover waits, or lives.
func (c *moverCluster) order(ring topology.RingID, message []byte, within time.Duration) error {
	w, moves := c.world, c.host.load.moves
	var delay time.Duration
	if !w.Healed && w.Chance(moves.lateOrders) {
		delay = w.Between(0, 2*time.Second)
	}
	moves.ordersDue = max(moves.ordersDue, w.now+delay)
	return c.await(max(within, 1), func(done func(error)) {
		w.After(delay, func() { c.host.propose(ring, message, func(_ paxos.Verdict, err error) { done(err) }) })
	})
}
