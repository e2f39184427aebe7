package client

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// A Lock is one holder's turn at a named lock. It must be given up with Unlock.
//
// Each contender puts a key, NAME/LEASE, under a lease of its own, and the key that was
// created first holds the lock. A contender reads the others' keys after its own put has been
// acknowledged. That read is linearizable, so it finds every key with a lower revision, in a
// store that is not strict too.
type Lock struct {
	Key string // that stands for the holder in the store; any write to it loses the lock
	// Fence is higher for each holder than for the last. A system outside the store can refuse
	// a holder that has lost the lock by remembering the highest that it has seen.
	Fence uint64

	store *Store
	lease uint64
	held  context.Context // its end stops the goroutines that renew the lease and watch the key
	end   context.CancelCauseFunc
}

// Context ends at Unlock, or with ErrLost as its context.Cause if the lock may be lost: see
// KeepAlive. A process that is paused can learn of that too late, so guard writes by Held or Fence.
func (l *Lock) Context() context.Context { return l.held }

// Held is true while the lock is held. It can guard a Txn on any partitions.
//
// The key's create revision would not do. A put with no lease keeps that, and lets the next
// contender in.
func (l *Lock) Held() Condition { return RevisionIs(l.Key, l.Fence) }

// Unlock passes the lock on. It returns ErrLost if the lock had ended already. After any
// other error, the lock passes on when its time to live has run out.
func (l *Lock) Unlock(ctx context.Context) error {
	l.end(nil)
	_, err := l.store.Revoke(ctx, l.lease)
	if errors.Is(err, ErrNoLease) {
		return fault.New(ErrLost, "lock %.200q had already ended", l.Key)
	}
	return err
}

// Lock waits for a lock, which callers get in the order of their asking. ctx bounds only the
// wait. If this process dies, the lock passes on after ttl. A caller that cannot renew its
// lease while it waits goes to the back of the queue.
func (s *Store) Lock(ctx context.Context, name string, ttl time.Duration) (*Lock, error) {
	return s.Campaign(ctx, name, nil, ttl)
}

// Campaign is Lock with a value, such as an address, that Leader shows while the lock is held.
func (s *Store) Campaign(ctx context.Context, name string, value []byte, ttl time.Duration) (*Lock, error) {
	if name == "" || len(name) > maxLockName {
		return nil, fault.New(ErrInvalid, "a lock's name must have 1 to %d bytes, not %d", maxLockName, len(name))
	}
	for {
		sent := time.Now()
		lease, err := s.Grant(ctx, ttl)
		if err != nil {
			return nil, err
		}
		l := &Lock{Key: lockKey(name, lease.ID), store: s, lease: lease.ID}
		l.held, l.end = context.WithCancelCause(context.WithoutCancel(ctx))
		l.held = s.keepAlive(l.held, lease, sent)
		if err = l.queue(ctx, name, value); err == nil {
			go l.watchKey()
			return l, nil
		}
		lost := l.held.Err() != nil || errors.Is(err, ErrNoLease) || errors.Is(err, ErrLost)
		leaving, cancel := context.WithTimeout(context.WithoutCancel(ctx), min(ttl, leaveTimeout))
		_ = l.Unlock(leaving) // if that fails, the lease ends by itself
		cancel()
		if !lost {
			return nil, err
		}
	}
}

const (
	maxLockName = storecmd.MaxKey - len("/ffffffffffffffff")
	// leaveTimeout is how long a caller that gives up spends on leaving the queue.
	leaveTimeout = time.Second
)

// lockKey names keys as etcd's locks do.
func lockKey(name string, lease uint64) string { return fmt.Sprintf("%s/%x", name, lease) }

// queue joins the contenders, and waits until none is ahead. Each watches only the one just
// before it, so a release wakes one.
func (l *Lock) queue(ctx context.Context, name string, value []byte) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(l.held, cancel)()
	put, err := l.store.Do(ctx, OpPut(l.Key, value).WithLease(l.lease))
	if err != nil {
		return err
	}
	l.Fence = put.Revision
	for {
		var before Entry
		queued := false
		err := l.store.contenders(ctx, Range{KeysOnly: true}, name, func(e Entry) {
			queued = queued || e.Revision == l.Fence
			if e.CreateRevision < l.Fence && e.CreateRevision > before.CreateRevision {
				before = e
			}
		})
		switch {
		case err != nil:
			return err
		case !queued:
			return ErrLost
		case before.Key == "":
			return context.Cause(l.held)
		}
		if err := l.store.awaitChange(ctx, before.Key, before.Revision); err != nil {
			return err
		}
	}
}

// watchKey tells the holder at once if someone writes or deletes its key, or revokes its lease.
func (l *Lock) watchKey() {
	for l.store.awaitChange(l.held, l.Key, l.Fence) != nil {
		if !l.store.pause(l.held, retryEvery) {
			return
		}
	}
	l.end(fault.New(ErrLost, "key %.200q has been deleted or overwritten", l.Key))
}

// contenders calls found for the key of each contender, as of one revision. Other keys may
// share their prefix, such as those of the lock NAME/SUB.
func (s *Store) contenders(ctx context.Context, r Range, name string, found func(Entry)) error {
	r.Prefix = name + "/"
	for e, err := range s.Scan(ctx, r) {
		if err != nil {
			return err
		}
		if e.Lease != 0 && e.Key == lockKey(name, e.Lease) {
			found(e)
		}
	}
	return nil
}

// awaitChange waits until a key is no longer as a revision left it.
func (s *Store) awaitChange(ctx context.Context, key string, revision uint64) error {
	return s.poll(ctx, Watch{Key: key}, func() (bool, error) {
		e, err := s.Read(ctx, key)
		if err != nil && !errors.Is(err, ErrNotFound) {
			return false, err
		}
		return e.Revision != revision, nil
	})
}

// poll calls check once a watch has begun, and again after each change, until it is done or fails.
func (s *Store) poll(ctx context.Context, w Watch, check func() (done bool, _ error)) error {
	for {
		for _, err := range s.Watch(ctx, w) {
			if errors.Is(err, ErrCompacted) {
				break // check needs only the present, so watch from there
			}
			done := false
			if err == nil {
				done, err = check()
			}
			if done || err != nil {
				return err
			}
		}
	}
}

// Leader returns the entry of a lock's holder, whose CreateRevision is its Fence, or ErrNotFound.
func (s *Store) Leader(ctx context.Context, name string) (leader Entry, _ error) {
	err := s.contenders(ctx, Range{}, name, func(e Entry) {
		if leader.Key == "" || e.CreateRevision < leader.CreateRevision {
			leader = e
		}
	})
	switch {
	case err != nil:
		return Entry{}, err
	case leader.Key == "":
		return Entry{}, &Refusal{Kind: ErrNotFound, Text: fmt.Sprintf("nobody holds lock %.200q", name)}
	}
	return leader, nil
}

// Leaders yields Leader's entry now and whenever it changes, or the zero Entry while there is
// no holder. It may pass over one that held the lock briefly. It ends only with an error.
func (s *Store) Leaders(ctx context.Context, name string) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		var last *Entry
		err := s.poll(ctx, Watch{Prefix: name + "/"}, func() (bool, error) {
			leader, err := s.Leader(ctx, name)
			switch {
			case err != nil && !errors.Is(err, ErrNotFound):
				return false, err
			case last != nil && last.Revision == leader.Revision:
				return false, nil
			}
			last = &leader
			return !yield(leader, nil), nil
		})
		if err != nil {
			yield(Entry{}, err)
		}
	}
}
