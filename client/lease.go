package client

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// ErrLost means that a lease or a lock has ended, or may end soon, and its holder must stop
// relying on it.
var ErrLost = errors.New("the lease may be lost")

// A Lease is a time to live for the keys that are put under it, in any partitions: see
// Op.WithLease. It ends when it is revoked, or has not been renewed for TTL, and its keys
// are then deleted in one revision. Calls that name one that has ended fail with ErrNoLease.
type Lease struct {
	ID  uint64
	TTL time.Duration
	// Remaining is an estimate by wall clocks, which play no part in ending a lease.
	Remaining time.Duration
	Revision  uint64 // of its grant
}

func leaseOf(l storecmd.Lease) Lease { return Lease{l.ID, l.TTL, l.Remaining(time.Now()), l.Granted} }

// Grant returns a new lease. ttl must be at least 100 ms.
func (s *Store) Grant(ctx context.Context, ttl time.Duration) (Lease, error) {
	return s.onLease(ctx, storecmd.LeaseCommand{Kind: storecmd.LeaseGrant, TTL: ttl})
}

// Renew starts a lease's time again. It then lasts for at least its TTL from when Renew was
// called, unless it is revoked.
func (s *Store) Renew(ctx context.Context, id uint64) (Lease, error) {
	return s.onLease(ctx, storecmd.LeaseCommand{Kind: storecmd.LeaseRenew, ID: id})
}

// Revoke ends a lease now, and returns the revision at which its keys went.
func (s *Store) Revoke(ctx context.Context, id uint64) (revision uint64, err error) {
	r, err := command.Run(ctx, s.via, &storecmd.LeaseCommand{Kind: storecmd.LeaseRevoke, ID: id})
	return r.Revision, err
}

// Lease describes a lease.
func (s *Store) Lease(ctx context.Context, id uint64) (Lease, error) {
	return s.onLease(ctx, storecmd.LeaseCommand{Kind: storecmd.LeaseRead, ID: id})
}

func (s *Store) onLease(ctx context.Context, cmd storecmd.LeaseCommand) (Lease, error) {
	r, err := command.Run(ctx, s.via, &cmd)
	if err != nil {
		return Lease{}, err
	}
	return leaseOf(r.Leases[0]), nil
}

// Leases yields all leases, by rising id. It reads them in pages, so they are no snapshot.
func (s *Store) Leases(ctx context.Context) iter.Seq2[Lease, error] {
	return leasePages(ctx, s, storecmd.LeaseCommand{Kind: storecmd.LeaseList}, func(r storecmd.LeaseResult, next *storecmd.LeaseCommand) (page []Lease) {
		for _, l := range r.Leases {
			page, next.ID = append(page, leaseOf(l)), l.ID
		}
		return page
	})
}

// LeaseKeys yields the keys under a lease, in order. It reads them in pages, so they are no snapshot.
func (s *Store) LeaseKeys(ctx context.Context, id uint64) iter.Seq2[string, error] {
	return leasePages(ctx, s, storecmd.LeaseCommand{Kind: storecmd.LeaseKeys, ID: id}, func(r storecmd.LeaseResult, next *storecmd.LeaseCommand) []string {
		if n := len(r.Keys); n > 0 {
			next.After = r.Keys[n-1]
		}
		return r.Keys
	})
}

// leasePages yields the items that turn finds in each page. turn also moves the command on to the next.
func leasePages[T any](ctx context.Context, s *Store, first storecmd.LeaseCommand, turn func(storecmd.LeaseResult, *storecmd.LeaseCommand) []T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for cmd, more := first, true; more; {
			r, err := command.Run(ctx, s.via, &cmd)
			if err != nil {
				yield(*new(T), err)
				return
			}
			for _, item := range turn(r, &cmd) {
				if !yield(item, nil) {
					return
				}
			}
			more = r.More
		}
	}
}

// KeepAlive renews a lease, and goes on doing so in the background until held ends. That
// happens when ctx does, or else with ErrLost as its context.Cause: when the lease has
// ended, or when three quarters of its TTL have passed since the last renewal that succeeded
// was sent. So the holder has a quarter of the TTL to stop, by its own monotonic clock.
func (s *Store) KeepAlive(ctx context.Context, id uint64) (held context.Context, err error) {
	sent := time.Now()
	lease, err := s.Renew(ctx, id)
	if err != nil {
		return nil, err
	}
	return s.keepAlive(ctx, lease, sent), nil
}

// keepAlive is KeepAlive for a lease whose grant or last renewal was sent at a known time.
// Its goroutine ends with the context that it returns.
func (s *Store) keepAlive(ctx context.Context, lease Lease, sent time.Time) context.Context {
	held, lose := context.WithCancelCause(ctx)
	trusted, renewEvery := lease.TTL-lease.TTL/4, lease.TTL/4
	overdue := fault.New(ErrLost, "lease %d may be lost: no renewal has succeeded for %v", lease.ID, trusted)
	if time.Since(sent) >= trusted {
		lose(overdue)
	}
	alarm := time.AfterFunc(trusted-time.Since(sent), func() { lose(overdue) })
	go func() {
		defer alarm.Stop()
		for next := sent.Add(renewEvery); s.pause(held, time.Until(next)); {
			began := time.Now()
			switch _, err := s.Renew(held, lease.ID); {
			case err == nil:
				alarm.Reset(trusted - time.Since(began))
				next = began.Add(renewEvery)
			case errors.Is(err, ErrNoLease):
				lose(fault.New(ErrLost, "lease %d has ended", lease.ID))
			default:
				next = began.Add(min(renewEvery, retryEvery))
			}
		}
		lose(fault.New(ErrLost, "lease %d is no longer renewed: %v", lease.ID, ErrClosed))
	}()
	return held
}

// retryEvery spaces the attempts of a call that is repeated in the background.
const retryEvery = 100 * time.Millisecond

// pause waits for d, and reports whether both ctx and the Client have lasted.
func (s *Store) pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	case <-s.via.c.ctx.Done():
	}
	return ctx.Err() == nil && s.via.c.ctx.Err() == nil
}
