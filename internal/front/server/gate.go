package server

import (
	"container/list"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

const (
	maxOrdering = 1024        // calls that wait for one ring
	gateBurst   = maxPipeline // places that are free before a connection that waits is let in
	gateWait    = time.Second // longer than a failover
)

// A gate bounds the calls that wait for a ring. More would not make it faster: each has
// a goroutine, and scanning thousands of stacks takes the processor from the ring.
//
// Connections that find it full take turns, and each gets room for several calls, which
// costs fewer system calls than one each. A nil gate admits all.
type gate struct {
	mu      sync.Mutex
	inside  int
	invited int       // connections that have been given a place, and have yet to run
	waiting list.List // of chan struct{}
}

func (g *gate) enter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.take() {
		return true
	}
	turn := make(chan struct{}, 1)
	place := g.waiting.PushBack(turn)
	g.mu.Unlock()
	select {
	case <-turn:
	case <-time.After(gateWait):
	}
	g.mu.Lock()
	if place.Value != nil { // it was not invited
		g.waiting.Remove(place)
		return g.take()
	}
	g.invited--
	g.invite()
	return true
}

// tryEnter is enter for a caller that cannot wait.
func (g *gate) tryEnter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.take()
}

func (g *gate) take() bool {
	if g.inside == maxOrdering {
		return false
	}
	g.inside++
	return true
}

func (g *gate) leave() {
	if g != nil {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.inside--
		g.invite()
	}
}

func (g *gate) invite() {
	for g.waiting.Len() > 0 && g.inside+(g.invited+1)*gateBurst <= maxOrdering {
		place := g.waiting.Front()
		g.waiting.Remove(place).(chan struct{}) <- struct{}{}
		place.Value = nil
		g.inside++
		g.invited++
	}
}

// enter takes a place at a ring, to be left once the ring has answered. It waits for one
// without yielding, so that TCP holds the client's later requests back.
func (k *call) enter(ring topology.RingID) (*gate, error) {
	return k.conn.s.takePlace(ring, (*gate).enter)
}

func (s *Server) takePlace(ring topology.RingID, enter func(*gate) bool) (*gate, error) {
	found, ok := s.gates.Load(ring)
	if !ok {
		if s.cfg.cluster().Ring(ring) == nil {
			return nil, nil // the request is about to be refused
		}
		found, _ = s.gates.LoadOrStore(ring, new(gate))
	}
	if g := found.(*gate); enter(g) {
		return g, nil
	}
	return nil, fault.New(fault.ErrOverloaded, "node %d has its limit of %d calls waiting for ring %d", s.cfg.NodeID, maxOrdering, ring)
}
