package peer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	etcd "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"

	"github.com/mrpd/mrpd/bench/internal/load"
)

// listPage is the keys in a page of a list, as Kubernetes' clients ask.
const listPage = 500

// An etcdStore is connections to any server of etcd's API, among which the callers are dealt.
type etcdStore []*etcd.Client

func (s etcdStore) Put(ctx context.Context, caller int, key string, value []byte) error {
	_, err := s[caller%len(s)].Put(ctx, key, string(value))
	return err
}

func (s etcdStore) Get(ctx context.Context, caller int, key string) ([]byte, error) {
	r, err := s[caller%len(s)].Get(ctx, key)
	if err != nil {
		return nil, err
	}
	if len(r.Kvs) == 0 {
		return nil, fmt.Errorf("key %s is absent", key)
	}
	return r.Kvs[0].Value, nil
}

func (s etcdStore) Scan(ctx context.Context, caller int, from, to string, limit int, visit func(string, []byte)) error {
	// etcd leaves the end out, and takes a lone zero byte for no end.
	r, err := s[caller%len(s)].Get(ctx, from, etcd.WithRange(to+"\x00"), etcd.WithLimit(int64(limit)))
	if err != nil {
		return err
	}
	for _, kv := range r.Kvs {
		visit(string(kv.Key), kv.Value)
	}
	return nil
}

func (s etcdStore) List(ctx context.Context, caller int, prefix string, visit func(string, []byte)) error {
	from, end, revision := prefix, etcd.GetPrefixRangeEnd(prefix), int64(0)
	for {
		r, err := s[caller%len(s)].Get(ctx, from, etcd.WithRange(end), etcd.WithLimit(listPage), etcd.WithRev(revision))
		if err != nil {
			return err
		}
		for _, kv := range r.Kvs {
			visit(string(kv.Key), kv.Value)
		}
		if !r.More || len(r.Kvs) == 0 {
			return nil
		}
		from, revision = string(r.Kvs[len(r.Kvs)-1].Key)+"\x00", cmp.Or(revision, r.Header.Revision)
	}
}

func (s etcdStore) Swap(ctx context.Context, caller int, writes ...load.Write) (uint64, error) {
	var guards []etcd.Cmp
	var puts, otherwise []etcd.Op
	for _, w := range writes {
		if w.Revision != 0 {
			guards = append(guards, etcd.Compare(etcd.ModRevision(w.Key), "=", int64(w.Revision)))
		}
		puts = append(puts, etcd.OpPut(w.Key, string(w.Value)))
	}
	if len(writes) == 1 { // Kubernetes' update reads the key if it has changed
		otherwise = append(otherwise, etcd.OpGet(writes[0].Key))
	}
	r, err := s[caller%len(s)].Txn(ctx).If(guards...).Then(puts...).Else(otherwise...).Commit()
	if err != nil {
		return 0, err
	}
	if !r.Succeeded {
		return 0, load.ErrRefused
	}
	return uint64(r.Header.Revision), nil
}

func (s etcdStore) Transfer(ctx context.Context, caller int, from, to string, amount int64) error {
	_, err := concurrency.NewSTM(s[caller%len(s)], func(stm concurrency.STM) error {
		has, err1 := strconv.ParseInt(stm.Get(from), 10, 64)
		gets, err2 := strconv.ParseInt(stm.Get(to), 10, 64)
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		if has < amount {
			return load.ErrRefused
		}
		stm.Put(from, strconv.FormatInt(has-amount, 10))
		stm.Put(to, strconv.FormatInt(gets+amount, 10))
		return nil
	}, concurrency.WithAbortContext(ctx), concurrency.WithPrefetch(from, to))
	return err
}

func (s etcdStore) Watch(ctx context.Context, caller int, prefix string, exact bool, started func(), visit func(string, []byte)) error {
	options := []etcd.OpOption{etcd.WithCreatedNotify()}
	if !exact {
		options = append(options, etcd.WithPrefix())
	}
	for r := range s[caller%len(s)].Watch(ctx, prefix, options...) {
		if err := r.Err(); err != nil {
			return err
		}
		if r.Created {
			started()
		}
		for _, e := range r.Events {
			visit(string(e.Kv.Key), e.Kv.Value)
		}
	}
	return cmp.Or(ctx.Err(), errors.New("the client was closed"))
}

func (s etcdStore) PutLeased(ctx context.Context, caller int, key string, value []byte, ttl time.Duration) error {
	c := s[caller%len(s)]
	lease, err := c.Grant(ctx, int64(ttl/time.Second))
	if err == nil {
		_, err = c.Put(ctx, key, string(value), etcd.WithLease(lease.ID))
	}
	return err
}
