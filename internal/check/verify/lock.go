package verify

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"time"

	"github.com/mrpd/mrpd/client"
)

const (
	lockTTL = 2 * time.Second
	// sureTTL is how long a lease lasts by this machine's clock, even if a node's runs fast.
	sureTTL = lockTTL * 9 / 10
)

// A lockWorkload has its callers take turns at one lock. Any of them may lose it, if nodes or this
// process freeze for long enough, so it never takes a caller's belief for the truth. It goes by
// two things that hold whatever freezes:
//
//   - A caller that has not unlocked holds the lock for sureTTL from when it asked for it.
//   - A txn that is guarded by the lock runs only for its holder. So the fences that such txns
//     write to a key never fall.
type lockWorkload struct {
	*run
	name, fenceKey string

	mu      sync.Mutex
	holders map[uint64]time.Time // by fence, those that have not unlocked, and until when they are sure to hold
}

// hasLeases reports whether the store's layout allows leases. If not, it says that the workload is skipped.
func (r *run) hasLeases() bool {
	ctx, cancel := context.WithTimeout(context.Background(), r.Timeout)
	defer cancel()
	_, err := r.lockClients[0].Store().Lease(ctx, 0)
	refused := errors.Is(err, client.ErrInvalid)
	if refused && r.Skipped != nil {
		r.Skipped(fmt.Errorf("the lock workload cannot run: %w", err))
	}
	return !refused
}

func newLockWorkload(r *run) *lockWorkload {
	return &lockWorkload{run: r, name: r.prefix + "lock/turn", fenceKey: r.prefix + "lock/fence", holders: map[uint64]time.Time{}}
}

func (w *lockWorkload) begin(context.Context, int) error { return nil }
func (w *lockWorkload) finish(context.Context) error     { return nil }

func (w *lockWorkload) request(ctx context.Context, caller int) (effect, error) {
	store, sureUntil := w.lockClients[caller%len(w.lockClients)].Store(), time.Now().Add(sureTTL)
	lock, err := store.Lock(ctx, w.name, lockTTL)
	if err != nil {
		return effect{write: true}, err
	}
	err = w.enter(lock.Fence, sureUntil)
	for turns := 2; err == nil && turns > 0; turns-- {
		err = w.signAsHolder(ctx, store, lock, sureUntil)
		sleep(ctx, rand.N(2*time.Millisecond)) // so that a second holder would overlap
	}
	w.mu.Lock()
	delete(w.holders, lock.Fence)
	w.mu.Unlock()
	if unlockErr := lock.Unlock(ctx); err == nil && errors.Is(unlockErr, client.ErrLost) {
		err = lost(lock, sureUntil)
	} else if err == nil {
		err = unlockErr
	}
	return effect{write: true}, err
}

func (w *lockWorkload) enter(fence uint64, sureUntil time.Time) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := time.Now()
	for other, otherUntil := range w.holders {
		// A higher fence shows nothing by itself: this caller may have lost its turn before it heard of it.
		if now.Before(otherUntil) && (other < fence || now.Before(sureUntil)) {
			return fmt.Errorf("%w: the lock has two holders, with the fences %d and %d", ErrViolation, other, fence)
		}
	}
	w.holders[fence] = sureUntil
	return nil
}

// signAsHolder writes the lock's fence, under its guard, and checks the one that it replaces.
func (w *lockWorkload) signAsHolder(ctx context.Context, store *client.Store, lock *client.Lock, sureUntil time.Time) error {
	outcomes, err := store.Txn(ctx, client.Txn{
		If:  []client.Condition{lock.Held()},
		Ops: []client.Op{client.OpRead(w.fenceKey), client.OpPut(w.fenceKey, strconv.AppendUint(nil, lock.Fence, 10))},
	})
	if errors.Is(err, client.ErrConflict) {
		return lost(lock, sureUntil)
	} else if err != nil {
		return err
	}
	if last, _ := strconv.ParseUint(string(outcomes[0].Value), 10, 64); last > lock.Fence { // 0 if it is absent
		return fmt.Errorf("%w: the lock has two holders: fence %d passed its guard after fence %d had", ErrViolation, lock.Fence, last)
	}
	return nil
}

// lost returns the error for a lock that the store has just said is gone.
func lost(lock *client.Lock, sureUntil time.Time) error {
	if left := time.Until(sureUntil); left > 0 {
		return fmt.Errorf("%w: the lease of key %q ended at least %v early", ErrViolation, lock.Key, left)
	}
	return fmt.Errorf("%w: a holder has lost the lock", client.ErrUnavailable)
}

// clean removes the fence, and the key of any caller that could not unlock.
func (w *lockWorkload) clean(ctx context.Context) error {
	store := w.lockClients[0].Store()
	for e, err := range store.Scan(ctx, client.Range{Prefix: w.prefix + "lock/", KeysOnly: true}) {
		if err == nil {
			err = store.Delete(ctx, e.Key)
		}
		if err != nil && !errors.Is(err, client.ErrNotFound) {
			return err
		}
	}
	return nil
}
