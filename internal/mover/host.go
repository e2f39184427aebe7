package mover

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
)

// A Host runs a Mover and a Gauge for each service that a node has a replica of, each on a
// goroutine. While the keys are where they belong those wait, with no timer. Update starts and
// stops them, and Close waits for them. One goroutine at a time may call these two.
type Host struct {
	self     topology.NodeID
	replicas *replica.Host
	tuning   Tuning
	log      *slog.Logger
	began    time.Time

	services sync.Map // a *nodeCluster for each, by name
	work     sync.WaitGroup
}

// NewHost returns a Host that runs nothing until Update.
func NewHost(self topology.NodeID, replicas *replica.Host, tuning Tuning, log *slog.Logger) *Host {
	return &Host{self: self, replicas: replicas, tuning: tuning, log: log, began: time.Now()}
}

// Update has the movers follow a revision of the topology.
func (h *Host) Update(cluster *topology.Cluster) {
	for i := range cluster.Services {
		service := &cluster.Services[i]
		here := slices.ContainsFunc(service.Partitions, func(p topology.Partition) bool { return slices.Contains(p.Replicas, h.self) })
		wanted := here && service.SharedRing != 0 && cluster.Level >= topology.Level2
		switch c := h.cluster(service.Name); {
		case wanted && c == nil:
			h.start(service)
		case wanted:
			c.setService(service)
		case c != nil:
			c.stop()
			h.services.Delete(service.Name)
		}
	}
}

func (h *Host) cluster(service string) *nodeCluster {
	found, _ := h.services.Load(service)
	c, _ := found.(*nodeCluster)
	return c
}

func (h *Host) start(service *topology.Service) {
	c := &nodeCluster{host: h, name: service.Name}
	c.ctx, c.stop = context.WithCancel(context.Background())
	c.setService(service)
	c.problem.Store(new(string))
	c.gauge.Store(new(Gauge))
	h.services.Store(service.Name, c)

	m, g := New(h.self, h.tuning), new(Gauge)
	h.work.Go(func() {
		c.repeat(0, func() bool {
			idle := m.Round(c)
			problem := m.Problem(c.Now())
			if was := c.problem.Swap(&problem); *was == "" && problem != "" {
				h.log.Warn("keys cannot move", "service", c.name, "why", problem)
			}
			return idle
		})
	})
	h.work.Go(func() {
		c.repeat(GaugeEvery, func() bool {
			idle := g.Round(c, h.tuning.Call)
			c.gauge.Store(new(*g))
			return idle
		})
	})
}

// Status returns what this node knows of a service's moves. It knows nothing unless it has a
// replica of the service, and that has a shared ring.
func (h *Host) Status(service string) (_ Status, known bool) {
	c := h.cluster(service)
	if c == nil {
		return Status{}, false
	}
	t := c.Table()
	s := Status{Generation: t.Generation, Settled: t.Settled(), Epoch: t.Epoch, Move: t.Move}
	if g := c.gauge.Load(); g.Generation == t.Generation {
		s.Moved, s.Left = g.Moved, g.Left
	}
	if settled(c.Service(), t) {
		s.Left = 0
	} else {
		s.Problem = *c.problem.Load()
	}
	return s, true
}

// Close stops the movers. Another node's ends a freeze that one leaves behind.
func (h *Host) Close() {
	for _, c := range h.services.Range {
		c.(*nodeCluster).stop()
	}
	h.work.Wait()
}

// A nodeCluster is a Cluster whose calls end when it is stopped.
type nodeCluster struct {
	host *Host
	name string
	ctx  context.Context
	stop context.CancelFunc

	view    atomic.Pointer[view]
	problem atomic.Pointer[string] // the Mover's, after its last round
	gauge   atomic.Pointer[Gauge]  // likewise
}

// A view is the service in one revision of the topology.
type view struct {
	service *topology.Service
	current context.Context // ends when the next revision comes
	outdate context.CancelFunc
}

func (c *nodeCluster) setService(service *topology.Service) {
	next := &view{service: service}
	next.current, next.outdate = context.WithCancel(c.ctx)
	if was := c.view.Swap(next); was != nil {
		was.outdate()
	}
}

// repeat runs rounds until the cluster is stopped. After an idle one it waits for a new table or topology.
func (c *nodeCluster) repeat(pause time.Duration, round func() (idle bool)) {
	for c.ctx.Err() == nil {
		view := c.view.Load()
		_, changed := c.host.replicas.NextOwners(view.service)
		if round() {
			base.Woken(view.current, changed)
		} else if pause > 0 {
			_ = base.Sleep(c.ctx, pause) // the loop looks at the context
		}
	}
}

func (c *nodeCluster) Now() time.Duration { return time.Since(c.host.began) }

func (c *nodeCluster) Service() *topology.Service { return c.view.Load().service }

func (c *nodeCluster) Table() *ownership.Table { return c.host.replicas.Owners(c.name) }

func (c *nodeCluster) Await(serial uint64, within time.Duration) {
	ctx, cancel := context.WithTimeout(c.ctx, within)
	defer cancel()
	_, _ = c.host.replicas.AwaitOwners(ctx, c.name, serial) // the caller looks at the table
}

func (c *nodeCluster) Ask(partition int, q replica.MoveQuestion, within time.Duration) (replica.MoveAnswer, error) {
	ctx, cancel := context.WithTimeout(c.ctx, within)
	defer cancel()
	return c.host.replicas.AskOfMove(ctx, c.name, partition, q)
}

func (c *nodeCluster) Import(partition int, piece *replica.Piece, within time.Duration) error {
	ctx, cancel := context.WithTimeout(c.ctx, within)
	defer cancel()
	return c.host.replicas.OrderPiece(ctx, c.name, partition, piece)
}

func (c *nodeCluster) Order(step *ownership.Step, within time.Duration) error {
	ctx, cancel := context.WithTimeout(c.ctx, within)
	defer cancel()
	return c.host.replicas.OrderStep(ctx, c.name, step)
}
