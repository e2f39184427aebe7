package servertest

import (
	"context"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/services"
	"github.com/mrpd/mrpd/services/mrpstore"
)

// A Store is a front before the store's real state machines, with no rings, whose keys move when a
// test says so. It learns of a move only once it asks, like a node that has no replica. The service
// "own" is the same machines, with commands that the front cannot see into.
type Store struct {
	Addr string
	// Lose, if set, is called once after a write has run, and that write's answer is lost.
	Lose atomic.Pointer[func()]
	// Refusals counts the calls that the table has refused.
	Refusals atomic.Int64

	t       testing.TB
	server  *server.Server
	cluster atomic.Pointer[topology.Cluster]
	heard   atomic.Pointer[ownership.Table]

	mu       sync.Mutex // guards the rest, and the machines
	table    *ownership.Table
	machines map[int]machine
	revision uint64
	sessions int
	runs     []storeRun
}

type machine interface {
	services.StateMachine
	services.Stamper
	services.Voter
}

// Hashed returns so many partitions.
func Hashed(n int) []topology.Partition { return Ranged(make([]string, n)...) }

// Removed, in place of a lowest key, leaves an id out.
const Removed = "\xff removed"

// Ranged returns a partition for each lowest key, by id.
func Ranged(froms ...string) (all []topology.Partition) {
	for id, from := range froms {
		p := topology.Partition{Ring: topology.RingID(11 + id), From: from, Replicas: []topology.NodeID{1}}
		if from == Removed {
			p = topology.Partition{}
		}
		all = append(all, p)
	}
	return all
}

// NewStore serves a store until the test ends. It gives the service its name and a shared ring.
func NewStore(t testing.TB, service topology.Service) *Store {
	service.SharedRing = 10
	s := &Store{t: t, table: service.FirstOwners(), machines: map[int]machine{}, revision: 100}
	s.heard.Store(s.table)
	s.publish(service)
	udp, err := net.ListenPacket("udp", "127.0.0.1:0")
	s.must(err)
	t.Cleanup(func() { udp.Close() })
	cfg := (&Groups{ClusterID: "test"}).Config()
	cfg.Cluster, cfg.UDP = s.cluster.Load, server.UDP{Conn: udp}
	cfg.Roles = func() (server.Roles, error) { return server.Roles{Replicas: storeReplicas{s}}, nil }
	s.mu.Lock()
	defer s.mu.Unlock()
	s.server, s.Addr = Start(t, cfg)
	return s
}

func (s *Store) must(err error) {
	if err != nil {
		panic(err) // it may be on a handler's goroutine
	}
}

func (s *Store) publish(service topology.Service) {
	own := service
	own.Name, service.Name = "own", topology.StoreService
	s.cluster.Store(&topology.Cluster{Level: topology.Level2, Limits: topology.Limits{Message: 1 << 20}, Services: []topology.Service{own, service}})
	for _, id := range service.IDs() {
		if s.machines[id] == nil {
			m, err := mrpstore.New(mrpstore.Options{Quota: service.Quota})(services.Partition{Index: id, Of: func(key string) int { return s.table.Map.Of(key) }})
			s.must(err)
			s.machines[id] = m.(machine)
		}
	}
}

// Change moves keys until the store has these partitions. It calls frozen, if that is not nil,
// before each switch.
func (s *Store) Change(partitions []topology.Partition, frozen func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	service := *s.cluster.Load().Service(topology.StoreService)
	before := service.Partitions
	service.Owners, service.Partitions = service.FirstOwners(), slices.Clone(partitions)
	for id, p := range before {
		if id == len(service.Partitions) {
			service.Partitions = append(service.Partitions, topology.Partition{})
		}
		if p.Ring != 0 && !service.Has(id) {
			p.Retiring = true
			service.Partitions[id] = p
		}
	}
	s.aim(&service)
	for !s.table.Settled() {
		transfer := s.table.Map.Transfers(s.table.Goal)[0]
		s.step(ownership.Begin, transfer)
		s.step(ownership.Freeze, transfer)
		if frozen != nil {
			s.mu.Unlock()
			frozen()
			s.mu.Lock()
		}
		s.hand(transfer)
	}
	service.Partitions = partitions
	s.aim(&service)
}

func (s *Store) aim(service *topology.Service) {
	service.Generation++
	s.publish(*service)
	s.table = s.table.Apply(service.Aim(s.table))
	for id := range s.machines {
		if !service.Has(id) {
			delete(s.machines, id)
		}
	}
}

func (s *Store) step(kind ownership.Kind, transfer ownership.Transfer) {
	s.table = s.table.Apply(&ownership.Step{Kind: kind, Serial: s.table.Serial, Transfer: transfer})
}

// hand copies the keys of a frozen transfer, and switches their owner.
func (s *Store) hand(transfer ownership.Transfer) {
	m := s.table.Map
	keys := services.Keys{Has: m.Filter(transfer.Part), First: !m.Owns(transfer.Destination), Home: transfer.From == ""}
	if !m.Hashed() {
		keys.From, keys.To = transfer.From, transfer.To
	}
	s.stamp()
	source, destination := s.machines[transfer.Source].(services.Mover), s.machines[transfer.Destination].(services.Mover)
	for part := (services.Part{}); !part.CaughtUp; {
		var err error
		part, err = source.Export(keys, part.Next, 1<<20, true)
		s.must(err)
		refusal, err := destination.Import(keys, part.Data)
		if s.must(err); refusal != "" {
			s.t.Error(refusal)
		}
	}
	s.revision++
	s.stamp()
	s.step(ownership.Switch, transfer)
	s.must(destination.Adopt(keys))
	s.must(source.Forget(keys))
}

func (s *Store) stamp() {
	for _, m := range s.machines {
		m.Stamp(services.Stamp{Revision: s.revision})
	}
}

// Table returns the one in force.
func (s *Store) Table() *ownership.Table {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.table
}

func (s storeReplicas) Owners(string) *ownership.Table { return s.heard.Load() }

func (s storeReplicas) AwaitOwners(ctx context.Context, _ string, after uint64) (*ownership.Table, error) {
	s.mu.Lock()
	t := s.table
	s.heard.Store(t)
	s.mu.Unlock()
	if t.Serial > after {
		return t, nil
	}
	<-ctx.Done()
	return nil, ctx.Err()
}
