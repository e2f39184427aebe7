// Package ycsb runs go-ycsb's core workload on a store.
package ycsb

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync/atomic"

	"github.com/pingcap/go-ycsb/pkg/util"
	"github.com/pingcap/go-ycsb/pkg/ycsb"

	"github.com/mrpd/mrpd/bench/internal/load"
)

// A binding is a ycsb.DB that keeps each record under one key.
type binding struct {
	store    load.Store
	codec    *util.RowCodec
	fields   int
	inserted atomic.Int64 // the inserts acknowledged
}

var _ ycsb.DB = (*binding)(nil)

type threadKey struct{}

func thread(ctx context.Context) int { return ctx.Value(threadKey{}).(int) }

func rowKey(table, key string) string { return table + "/" + key }

func (b *binding) InitThread(ctx context.Context, id, _ int) context.Context {
	return context.WithValue(ctx, threadKey{}, id)
}

func (b *binding) CleanupThread(context.Context) {}
func (b *binding) Close() error                  { return nil }

func (b *binding) decode(key string, row []byte, fields []string) (map[string][]byte, error) {
	values, err := b.codec.Decode(row, fields)
	if err == nil && len(values) < len(fields) {
		err = fmt.Errorf("record %s has %d of the %d fields asked for", key, len(values), len(fields))
	}
	return values, err
}

func (b *binding) Read(ctx context.Context, table, key string, fields []string) (map[string][]byte, error) {
	row, err := b.store.Get(ctx, thread(ctx), rowKey(table, key))
	if err != nil {
		return nil, err
	}
	return b.decode(key, row, fields)
}

func (b *binding) Scan(ctx context.Context, table, from string, count int, fields []string) (records []map[string][]byte, failed error) {
	err := b.store.Scan(ctx, thread(ctx), rowKey(table, from), rowKey(table, "\xff"), count, func(key string, row []byte) {
		values, err := b.decode(key, row, fields)
		if records = append(records, values); err != nil {
			failed = err
		}
	})
	return records, errors.Join(err, failed)
}

// Update is one put if it gives every field. Otherwise it reads the others first.
func (b *binding) Update(ctx context.Context, table, key string, values map[string][]byte) error {
	if len(values) < b.fields {
		old, err := b.Read(ctx, table, key, nil)
		if err != nil {
			return err
		}
		maps.Copy(old, values)
		values = old
	}
	return b.put(ctx, table, key, values)
}

func (b *binding) Insert(ctx context.Context, table, key string, values map[string][]byte) error {
	err := b.put(ctx, table, key, values)
	if err == nil {
		b.inserted.Add(1)
	}
	return err
}

func (b *binding) put(ctx context.Context, table, key string, values map[string][]byte) error {
	row, err := b.codec.Encode(nil, values)
	if err != nil {
		return err
	}
	return b.store.Put(ctx, thread(ctx), rowKey(table, key), row)
}

func (b *binding) Delete(context.Context, string, string) error {
	return fmt.Errorf("no core workload deletes: %w", errors.ErrUnsupported)
}
