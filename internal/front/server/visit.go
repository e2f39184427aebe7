package server

import (
	"context"
	"net"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
)

// Another front of the node shares this one's bounds, so that opening its port raises none.

// Admit counts another front's connection among the node's clients, if there is room for it.
// The caller must then call Leave once it has closed the connection.
func (s *Server) Admit(nc net.Conn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.clients() >= s.cfg.Limits.Conns {
		s.warnOfTooMany(nc)
		return false
	}
	if !s.fitDescriptor(nc) {
		return false
	}
	s.visitors++
	return true
}

// Leave undoes Admit.
func (s *Server) Leave() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.visitors--
}

// Warn logs what a client has caused, unless clients have caused too many lines lately.
func (s *Server) Warn(msg string, args ...any) { s.log.warn(msg, args...) }

// A Visit is a call of another front to the store. It is a command.Carrier and a
// command.Chaser, whose commands meet the same roles, gates, gatherings and budgets as a Thrift call's. It is not safe for
// concurrent use.
type Visit struct {
	Roles
	Cluster *topology.Cluster

	conn             conn // has only the server and the client's identity
	request, replies int  // bytes taken from those budgets
	allowed          int  // bytes of the reply that are held under the allowance
	locator          locator
	refusedAt        time.Time // when the command under way was first Misrouted
}

// firstTurn is the turn of a call that has none before it.
var firstTurn = func() chan struct{} {
	turn := make(chan struct{})
	close(turn)
	return turn
}()

// Visit starts a call whose request takes so many bytes. The caller must call End.
func (s *Server) Visit(peer pki.Identity, request int) (*Visit, error) {
	roles, err := s.cfg.Roles()
	if err != nil {
		return nil, err
	}
	v := &Visit{Roles: roles, Cluster: s.cfg.cluster(), conn: conn{s: s, peer: peer}}
	if request > allowance {
		if !s.requests.tryTake(request) {
			return nil, fault.New(fault.ErrOverloaded, "node %d holds its limit of %d bytes of requests", s.cfg.NodeID, s.requests.size)
		}
		v.request = request
	}
	return v, nil
}

// End gives back all that the Visit holds.
func (v *Visit) End() {
	v.conn.s.requests.give(v.request)
	v.conn.s.replies.give(v.replies)
}

// Need fails with fault.ErrDenied if the client lacks a role.
func (v *Visit) Need(least pki.Role, what string) error { return v.conn.need(least, what) }

// Hold accounts for n more bytes of the reply until End, if there is room.
func (v *Visit) Hold(n int) error {
	s := v.conn.s
	if v.allowed+n <= allowance {
		v.allowed += n
		return nil
	}
	if v.replies > 0 && int64(v.replies+n) > s.replies.size || !s.replies.tryTake(n) {
		return s.noRoomForReply(fault.ErrOverloaded)
	}
	v.replies += n
	return nil
}

// Layout implements command.Carrier. The cluster must have a store.
func (v *Visit) Layout(context.Context) (command.Layout, error) {
	v.locator.locate(v.conn.s.cfg.cluster(), v.Replicas, topology.StoreService)
	return v.locator.layout, nil
}

// CatchUp implements command.Chaser.
func (v *Visit) CatchUp(ctx context.Context, refused command.Refused) error {
	if refused.Tries == 0 {
		v.refusedAt = time.Now()
	}
	ctx, cancel := context.WithDeadline(ctx, v.refusedAt.Add(commandWait))
	defer cancel()
	return v.locator.awaitTable(ctx, &v.conn.s.cfg, v.Replicas, refused.Tries)
}

// Carry implements command.Carrier. It holds the results of a read until End.
func (v *Visit) Carry(ctx context.Context, plan command.Plan, cmd []byte) ([][]byte, error) {
	// A command whose own budget keeps its results small can share a request.
	plan.Large = plan.Large && (plan.Revision != 0 || plan.Results > maxGathered)
	results, err := v.carry(ctx, plan, cmd)
	if err == nil && plan.ReadOnly {
		err = v.Hold(replyBytes(results))
	}
	return results, err
}

// Follow implements command.Carrier.
func (v *Visit) Follow(ctx context.Context, partition int, query, stale []byte, wait time.Duration) ([]byte, error) {
	layout, _ := v.Layout(ctx)
	return v.Replicas.Follow(ctx, layout.Name, layout.Epoch(), partition, query, stale, wait)
}

func (v *Visit) carry(ctx context.Context, plan command.Plan, cmd []byte) ([][]byte, error) {
	c := &serviceCall{call: &call{Context: ctx, conn: &v.conn, roles: v.Roles, turn: firstTurn, yielded: true}}
	c.refused = v.locator.refused
	c.locate(v.conn.s.cfg.cluster(), v.Replicas, topology.StoreService)
	defer func() {
		if c.cancel != nil {
			c.cancel()
		}
		v.conn.s.replies.give(c.held)
		v.conn.s.results.give(c.reserved)
	}()
	return c.Carry(ctx, plan, cmd)
}
