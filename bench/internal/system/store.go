package system

import (
	"context"
	"errors"
	"time"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/client"
)

type store struct {
	store  *client.Store
	atomic bool
}

// Store returns MRP-Store through some nodes, or all. Without a shared ring, its
// scans are atomic in each partition only.
func (m *Mrpd) Store(sharedRing bool, nodes ...uint32) (load.FullStore, error) {
	c, err := m.Client(nodes...)
	if err != nil {
		return nil, err
	}
	return store{c.Store(), sharedRing}, nil
}

func (s store) Put(ctx context.Context, _ int, key string, value []byte) error {
	_, err := s.store.Put(ctx, key, value)
	return err
}

func (s store) Get(ctx context.Context, _ int, key string) ([]byte, error) {
	e, err := s.store.Read(ctx, key)
	return e.Value, err
}

func (s store) Scan(ctx context.Context, _ int, from, to string, limit int, visit func(string, []byte)) error {
	return s.scan(ctx, client.Range{From: from, To: to, Limit: limit, PerPartition: !s.atomic}, visit)
}

func (s store) List(ctx context.Context, _ int, prefix string, visit func(string, []byte)) error {
	return s.scan(ctx, client.Range{Prefix: prefix}, visit)
}

func (s store) scan(ctx context.Context, r client.Range, visit func(string, []byte)) error {
	for e, err := range s.store.Scan(ctx, r) {
		if err != nil {
			return err
		}
		visit(e.Key, e.Value)
	}
	return nil
}

func (s store) Swap(ctx context.Context, _ int, writes ...load.Write) (uint64, error) {
	var t client.Txn
	for _, w := range writes {
		if w.Revision != 0 {
			t.If = append(t.If, client.RevisionIs(w.Key, w.Revision))
		}
		t.Ops = append(t.Ops, client.OpPut(w.Key, w.Value))
	}
	return s.commit(ctx, t)
}

func (s store) Transfer(ctx context.Context, _ int, from, to string, amount int64) error {
	_, err := s.commit(ctx, client.Txn{
		If:           []client.Condition{client.AtLeast(from, amount)},
		Ops:          []client.Op{client.OpAdd(from, -amount), client.OpAdd(to, amount)},
		AllOrNothing: true,
	})
	return err
}

func (s store) commit(ctx context.Context, t client.Txn) (revision uint64, err error) {
	r, err := s.store.Commit(ctx, t)
	if errors.Is(err, client.ErrConflict) {
		return 0, load.ErrRefused
	}
	return r.Revision, err
}

func (s store) Watch(ctx context.Context, _ int, prefix string, exact bool, started func(), visit func(string, []byte)) error {
	w := client.Watch{Prefix: prefix}
	if exact {
		w = client.Watch{Key: prefix}
	}
	for e, err := range s.store.Watch(ctx, w) {
		if err != nil {
			return err
		}
		if len(e.Changes) == 0 { // only the first, as no progress is asked for
			started()
		}
		for _, c := range e.Changes {
			visit(c.Key, c.Value)
		}
	}
	return nil
}

func (s store) PutLeased(ctx context.Context, _ int, key string, value []byte, ttl time.Duration) error {
	lease, err := s.store.Grant(ctx, ttl)
	if err == nil {
		_, err = s.store.Do(ctx, client.OpPut(key, value).WithLease(lease.ID))
	}
	return err
}
