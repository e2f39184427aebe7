package load

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

// A FullStore is a Store with transactions, watches and leases. Each system does these in the
// way that its own users would.
type FullStore interface {
	Store
	// List visits the keys with a prefix, in order, as one snapshot.
	List(ctx context.Context, caller int, prefix string, visit func(key string, value []byte)) error
	// Swap makes all of the writes and returns their revision, or fails with ErrRefused.
	Swap(ctx context.Context, caller int, writes ...Write) (revision uint64, err error)
	// Transfer moves an amount between two decimal values, or fails with ErrRefused if the
	// first is too small.
	Transfer(ctx context.Context, caller int, from, to string, amount int64) error
	// Watch calls started once no new change to the keys with a prefix can be missed. It then visits
	// each, with an empty value for a delete, until ctx ends or it fails. With exact, it watches one key.
	Watch(ctx context.Context, caller int, prefix string, exact bool, started func(), visit func(key string, value []byte)) error
	// PutLeased grants a lease of whole seconds, and puts a key under it.
	PutLeased(ctx context.Context, caller int, key string, value []byte, ttl time.Duration) error
}

// A Write is a put that needs its key to have been changed last at Revision, unless that is 0.
type Write struct {
	Key      string
	Value    []byte
	Revision uint64
}

// ErrRefused means that a transaction's condition was false.
var ErrRefused = errors.New("a condition was false")

// A verdict keeps the first wrong answer that any caller saw.
type verdict struct {
	once  sync.Once
	wrong error
}

func (v *verdict) fail(format string, args ...any) error {
	err := fmt.Errorf(format, args...)
	v.once.Do(func() { v.wrong = err })
	return err
}

func (v *verdict) check(context.Context) (float64, error) { return 1, v.wrong }

// Lists fills a Table of n keys, and lists those that differ only in their last digits: ten for
// one digit, a hundred for two. One key that is missing or wrong fails the check.
func Lists(ctx context.Context, s FullStore, n, size, digits int) (Work, error) {
	t, v, length := NewTable(s, "key", n, size), new(verdict), 1
	for range digits {
		length *= 10
	}
	return Work{Check: v.check, Op: func(ctx context.Context, caller int) error {
		want := t.cells[rand.N(n/length)*length:][:length]
		prefix, seen, good := want[0].key[:len(want[0].key)-digits], 0, 0
		err := s.List(ctx, caller, prefix, func(key string, value []byte) {
			if seen < length && key == want[seen].key && t.holds(&want[seen], value) {
				good++
			}
			seen++
		})
		if err == nil && (seen != length || good != length) {
			err = v.fail("a list of %s returned %d keys, of which %d were right, and not %d", prefix, seen, good, length)
		}
		return err
	}}, t.Fill(ctx)
}

// Swaps fills a Table of n keys. Each request then writes some neighbours among its caller's own keys,
// guarded by the revisions that the caller wrote last, so that none should be refused. The check also
// requires that a stale guard is.
func Swaps(ctx context.Context, s FullStore, n, size, callers, width int) (Work, error) {
	t, v, revisions := NewTable(s, "guarded", n, size), new(verdict), make([]uint64, n)
	swap := func(ctx context.Context, caller int, cells ...int) error {
		writes, payloads := make([]Write, len(cells)), make([]payload, len(cells))
		for k, i := range cells {
			payloads[k] = newPayload(size)
			writes[k] = Write{t.cells[i].key, payloads[k].bytes(size), revisions[i]}
		}
		revision, err := s.Swap(ctx, caller, writes...)
		if errors.Is(err, ErrRefused) {
			return v.fail("a write of %s was refused, though nobody else writes it", writes[0].Key)
		}
		for k, i := range cells {
			t.cells[i].note(payloads[k], err)
			revisions[i] = revision // 0 after a failure, which may have taken effect
		}
		return err
	}
	fill := func(ctx context.Context, caller, i int) error { return swap(ctx, caller, i) }
	return Work{
		Op: func(ctx context.Context, caller int) error {
			own, cells := n/callers, make([]int, width)
			first := rand.N(own)
			for k := range cells {
				cells[k] = (first+k)%own*callers + caller
			}
			return swap(ctx, caller, cells...)
		},
		Check: func(ctx context.Context) (float64, error) {
			stale := Write{t.cells[0].key, []byte("stale"), revisions[0]}
			if err := errors.Join(v.wrong, swap(ctx, 0, 0)); err != nil {
				return 0, err
			}
			if _, err := s.Swap(ctx, 0, stale); !errors.Is(err, ErrRefused) {
				return 0, errors.Join(errors.New("a write with a stale guard was not refused"), err)
			}
			return t.Check(ctx)
		},
	}, Each(ctx, fillers, n, fill)
}

// Transfers moves money at random among some accounts. A transfer that finds too little is not counted.
// The check is that the total holds, that none is overdrawn and, unless a request failed and left that
// in doubt, that each balance is what the acknowledged transfers make it.
func Transfers(ctx context.Context, s FullStore, accounts int) (Work, error) {
	const prefix, opening, most = "account", 1000, 100
	name := func(i int) string { return fmt.Sprintf("%s%04d", prefix, i) }
	moved := make([]atomic.Int64, accounts)
	var doubt atomic.Bool
	open := func(ctx context.Context, caller, i int) error {
		return s.Put(ctx, caller, name(i), []byte(strconv.Itoa(opening)))
	}
	return Work{
		Op: func(ctx context.Context, caller int) error {
			from, amount := rand.N(accounts), 1+rand.Int64N(most)
			to := (from + 1 + rand.N(accounts-1)) % accounts
			err := s.Transfer(ctx, caller, name(from), name(to), amount)
			switch {
			case err == nil:
				moved[from].Add(-amount)
				moved[to].Add(amount)
			case errors.Is(err, ErrRefused):
				return errUncounted
			default:
				doubt.Store(true)
			}
			return err
		},
		Check: func(ctx context.Context) (float64, error) {
			balances, total := map[string]string{}, int64(0)
			if err := s.List(ctx, 0, prefix, func(key string, value []byte) { balances[key] = string(value) }); err != nil {
				return 0, err
			}
			for i := range accounts {
				got, err := strconv.ParseInt(balances[name(i)], 10, 64)
				if want := opening + moved[i].Load(); err != nil || got < 0 || got != want && !doubt.Load() {
					return 0, fmt.Errorf("%s holds %q, and the acknowledged transfers leave %d", name(i), balances[name(i)], want)
				}
				total += got
			}
			if want := int64(accounts) * opening; total != want {
				return 0, fmt.Errorf("the accounts hold %d in all, and not %d", total, want)
			}
			return 1, nil
		},
	}, Each(ctx, 1, accounts, open)
}

// Amid is w with a share of its requests replaced by those of another Work, which are not counted.
func (w Work) Amid(other Work, share float64) Work {
	return Work{
		Op: func(ctx context.Context, caller int) error {
			if rand.Float64() >= share {
				return w.Op(ctx, caller)
			}
			if err := other.Op(ctx, caller); err != nil {
				return err
			}
			return errUncounted
		},
		Check: func(ctx context.Context) (float64, error) {
			if _, err := other.Check(ctx); err != nil {
				return 0, err
			}
			return w.Check(ctx)
		},
	}
}
