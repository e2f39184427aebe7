package replica

import (
	"context"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// Read returns the linearizable read that asks a Core the question.
func (q MoveQuestion) Read() *Read { return &Read{Ask: q.answer} }

func (q *MoveQuestion) answer(c *Core) (Results, error) {
	x, t := c.executor, c.executor.Table()
	a := MoveAnswer{Serial: t.Serial}
	var err error
	switch {
	case q.Ring != c.layout.own:
		return nil, fault.New(fault.ErrUnavailable, "%s has ring %d on node %d, and not ring %d", c.layout.name, c.layout.own, c.cfg.Self, q.Ring)
	case !x.Movable():
		return nil, fault.New(fault.ErrUnavailable, "the state machine of %s on node %d cannot hand keys over", c.layout.name, c.cfg.Self)
	case t.Serial < q.Serial:
		return nil, fault.ErrSwitching // the read waits for the table
	case q.Kind == Inspect:
		a.Saved, a.Imported, a.Copy = c.recovery.MajoritySaved(), x.Imported(), x.Copy()
	case t.Serial > q.Serial:
	case q.Kind == Measure:
		a.Bytes, a.Split, err = x.Measure(q.Transfer, q.Limit)
	case t.Move == nil || t.Move.Source != c.cfg.Partition:
		return nil, invalid("no keys are leaving %s", c.layout.name)
	default:
		a.Part, err = x.Export(q.Cursor, int(q.Limit))
	}
	if err != nil {
		return nil, broken{err}
	}
	return Results{a.encode()}, nil
}

// AskOfMove has any replica of a partition answer a mover's question.
func (h *Host) AskOfMove(ctx context.Context, service string, partition int, q MoveQuestion) (MoveAnswer, error) {
	s, err := h.service(service, partition)
	if err != nil {
		return MoveAnswer{}, err
	}
	results, err := h.ask(ctx, s, partition, 0,
		func(r *runner) answer { return r.read(ctx, q.Read()) },
		func() []byte { return q.append(newCall(opMove, service, partition)) }).ofRead()
	if err != nil {
		return MoveAnswer{}, err
	}
	return DecodeMoveAnswer(results)
}

// OrderPiece orders a piece on a partition's own ring, and waits for the decision.
func (h *Host) OrderPiece(ctx context.Context, service string, partition int, piece *Piece) error {
	s, err := h.service(service, partition)
	if err != nil {
		return err
	}
	return h.decide(ctx, s.Partitions[partition].Ring, executor.ImportMessage(piece))
}

// OrderStep orders a step on a service's shared ring, and waits for the decision.
func (h *Host) OrderStep(ctx context.Context, service string, step *ownership.Step) error {
	s := h.cfg.Rings.Cluster().Service(service)
	if s == nil || s.SharedRing == 0 {
		return invalid("the cluster has no service %.70q with a shared ring", service)
	}
	return h.decide(ctx, s.SharedRing, executor.StepMessage(step))
}

func (h *Host) decide(ctx context.Context, ring topology.RingID, message []byte) error {
	decided := make(chan error, 1)
	if err := h.propose(ring, message, func(_ paxos.Verdict, err error) { decided <- err }); err != nil {
		return err
	}
	select {
	case err := <-decided:
		return err
	case <-ctx.Done():
		return because(fault.ErrOutcomeUnknown, ctx.Err())
	}
}

// Weigh returns about how many bytes the keys of this node's replica of a partition would take
// to move. It wakes no ring.
func (h *Host) Weigh(ctx context.Context, service string, partition int) (bytes int64, _ error) {
	r := h.runner(service, partition)
	if r == nil {
		return 0, h.noReplica(service, partition)
	}
	results, err := r.read(ctx, &Read{Unsynced: true, Ask: func(c *Core) (Results, error) {
		all := ownership.Transfer{Source: partition, Destination: partition}
		q := MoveQuestion{Kind: Measure, Ring: c.layout.own, Serial: c.executor.Table().Serial, Transfer: all, Limit: NoLimit}
		return q.answer(c)
	}}).ofRead()
	if err != nil {
		return 0, err
	}
	a, err := DecodeMoveAnswer(results)
	return a.Bytes, err
}

// NextOwners is Owners, with a channel that is closed when this node knows a later table. Unlike
// AwaitOwners it asks no other node, so a wait costs nothing.
func (h *Host) NextOwners(s *topology.Service) (*ownership.Table, <-chan struct{}) {
	return h.knownOwners(s).next()
}
