package system

import (
	"context"
	"errors"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/client"
)

type group struct {
	id      uint32
	clients []*client.Client
	start   string // the cursor before its first message
}

// Group returns a plain group from its present end on. The callers share some clients.
func (m *Mrpd) Group(ctx context.Context, id uint32, clients int) (_ load.Feed, err error) {
	g := &group{id: id, clients: make([]*client.Client, clients)}
	for i := range g.clients {
		if g.clients[i], err = m.Client(); err != nil {
			return nil, err
		}
	}
	g.start, err = g.clients[0].End(ctx, id)
	return g, err
}

func (g *group) Append(ctx context.Context, caller int, data []byte) (load.Place, error) {
	seq, err := g.clients[caller%len(g.clients)].Multicast(ctx, g.id, data)
	return load.Place{Seq: seq}, err
}

func (g *group) Replay(ctx context.Context, visit func(load.Place, []byte)) error {
	for cursor := g.start; ; {
		var last error
		for m, err := range g.clients[0].Deliver(client.Subscription{Groups: []uint32{g.id}, Cursor: cursor}).All(ctx) {
			if last = err; err == nil {
				visit(load.Place{Seq: m.Seq}, m.Data)
			}
		}
		trimmed, ok := errors.AsType[*client.Trimmed](last)
		if !ok || trimmed.Lost {
			return last
		}
		cursor = trimmed.Oldest
	}
}

func (g *group) Follow(ctx context.Context, started func(), visit func(seq uint64)) error {
	end, err := g.clients[0].End(ctx, g.id)
	if err != nil {
		return err
	}
	started()
	for m, err := range g.clients[0].Deliver(client.Subscription{Groups: []uint32{g.id}, Cursor: end, Follow: true}).All(ctx) {
		if err != nil {
			return err
		}
		visit(m.Seq)
	}
	return nil
}

type logs struct {
	log   *client.Log
	names []string
}

// Logs returns some logs of dLog, among which the callers are dealt.
func (m *Mrpd) Logs(names ...string) (load.Stream, error) {
	c, err := m.Client()
	if err != nil {
		return nil, err
	}
	return logs{c.Log(), names}, nil
}

func (l logs) Append(ctx context.Context, caller int, data []byte) (load.Place, error) {
	i := caller % len(l.names)
	position, err := l.log.Append(ctx, l.names[i], data)
	return load.Place{Log: i, Seq: position}, err
}

func (l logs) Replay(ctx context.Context, visit func(load.Place, []byte)) error {
	for i, name := range l.names {
		for e, err := range l.log.Range(ctx, name, 0) {
			if err != nil {
				return err
			}
			visit(load.Place{Log: i, Seq: e.Position}, e.Value)
		}
	}
	return nil
}
