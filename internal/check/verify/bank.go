package verify

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// opening is what each account starts with, and the most that a transfer moves. So about
// half of all transfers lack the money.
const opening = 100

// maxRuns bounds the tries of an optimistic transfer, so that a starved one does not hold its round up.
const maxRuns = 20

// A bankWorkload moves money among a few accounts in several partitions. In every snapshot,
// the total must be what they were opened with, and no account may be overdrawn. That holds
// whether or not a transfer of unknown outcome has run, so all rounds use the same accounts.
type bankWorkload struct {
	names
	opened  bool
	written atomic.Uint64 // the revision of a recent transfer, or of the opening
}

func newBankWorkload(r *run) *bankWorkload {
	return &bankWorkload{names: names{run: r, service: topology.StoreService, folder: "bank/", probe: func(keys []string) []byte {
		return readAll(keys).Encode()
	}}}
}

func (w *bankWorkload) begin(ctx context.Context, round int) error {
	if w.opened {
		return nil
	}
	if err := w.choose(ctx, round); err != nil {
		return err
	}
	// The condition keeps an attempt that lands late from resetting the accounts.
	open := client.Txn{If: []client.Condition{client.Absent(w.all[0])}}
	for _, account := range w.all {
		open.Ops = append(open.Ops, client.OpPut(account, strconv.AppendInt(nil, opening, 10)))
	}
	r, err := w.clients[0].Store().Commit(ctx, open)
	if err != nil && !errors.Is(err, client.ErrConflict) {
		return err
	}
	w.opened = true
	w.written.Store(r.Revision)
	return nil
}

func (w *bankWorkload) request(ctx context.Context, caller int) (effect, error) {
	s, pair, amount := w.client(caller).Store(), several(w.all)[:2], 1+rand.Int64N(opening)
	transfer, audit := effect{write: true, spanning: w.spans(pair)}, effect{spanning: w.spans(w.all)}
	switch n := rand.IntN(10); {
	case n < 5:
		return transfer, w.guardedTransfer(ctx, s, pair[0], pair[1], amount)
	case n < 7:
		return transfer, w.optimisticTransfer(ctx, s, pair[0], pair[1], amount)
	case n < 9:
		return audit, w.audit(ctx, s, 0)
	default:
		return audit, w.audit(ctx, s, w.written.Load())
	}
}

// guardedTransfer leaves the check of the balance to the store.
func (w *bankWorkload) guardedTransfer(ctx context.Context, s *client.Store, from, to string, amount int64) error {
	r, err := s.Commit(ctx, client.Txn{
		If:           []client.Condition{client.AtLeast(from, amount)},
		Ops:          []client.Op{client.OpAdd(from, -amount), client.OpAdd(to, amount)},
		Else:         []client.Op{client.OpRead(from)},
		AllOrNothing: true,
	})
	declined := errors.Is(err, client.ErrConflict)
	if err != nil && !declined {
		return err
	}
	left, err := balance(from, r.Outcomes[0].Value)
	switch {
	case err != nil:
		return err
	case declined && left >= amount:
		return fmt.Errorf("%w: a transfer of %d from %q was declined, though it held %d", ErrViolation, amount, from, left)
	case !declined:
		w.written.Store(r.Revision)
	}
	return nil
}

// optimisticTransfer works the balances out itself, so a lost update would change the total.
func (w *bankWorkload) optimisticTransfer(ctx context.Context, s *client.Store, from, to string, amount int64) error {
	runs := 0
	_, err := s.Transact(ctx, func(tx *client.Tx) error {
		runs++
		if runs > maxRuns {
			return nil
		}
		var held [2]int64
		for i, account := range []string{from, to} {
			e, err := tx.Read(account)
			if err == nil {
				held[i], err = balance(account, e.Value)
			}
			if err != nil {
				return err
			}
		}
		if held[0] >= amount {
			tx.Put(from, strconv.AppendInt(nil, held[0]-amount, 10))
			tx.Put(to, strconv.AppendInt(nil, held[1]+amount, 10))
		}
		return nil
	})
	if errors.Is(err, client.ErrNotFound) {
		return fmt.Errorf("%w: an account is gone: %w", ErrViolation, err)
	}
	return err
}

// audit checks the accounts at a revision, or now for 0. It reads one in each page, so that
// transfers run between the pages.
func (w *bankWorkload) audit(ctx context.Context, s *client.Store, revision uint64) error {
	var total int64
	var seen []string
	// Without a shared ring, the accounts are in one partition, so this is still a snapshot.
	for e, err := range s.Scan(ctx, client.Range{Prefix: w.stem(), Revision: revision, PageBytes: 1, PerPartition: true}) {
		if err != nil {
			return err
		}
		held, err := balance(e.Key, e.Value)
		if err != nil {
			return err
		}
		if revision != 0 && e.Revision > revision {
			return fmt.Errorf("%w: a snapshot at revision %d has %q as of %d", ErrViolation, revision, e.Key, e.Revision)
		}
		total += held
		seen = append(seen, fmt.Sprintf("%q holds %d since revision %d", e.Key, held, e.Revision))
	}
	if want := int64(opening * len(w.all)); total != want || len(seen) != len(w.all) {
		return fmt.Errorf("%w: a snapshot has a total of %d in %d accounts, not %d in %d:\n%s",
			ErrViolation, total, len(seen), want, len(w.all), strings.Join(seen, "\n"))
	}
	return nil
}

// balance returns what an account holds, or a violation if no account can hold that.
func balance(account string, value []byte) (int64, error) {
	held, err := strconv.ParseInt(string(value), 10, 64)
	switch {
	case err != nil:
		return 0, fmt.Errorf("%w: account %q holds %.40q, which nobody wrote", ErrViolation, account, value)
	case held < 0:
		return 0, fmt.Errorf("%w: account %q is overdrawn, at %d", ErrViolation, account, held)
	}
	return held, nil
}

func (w *bankWorkload) finish(ctx context.Context) error {
	return w.persist(ctx, func(ctx context.Context) error { return w.audit(ctx, w.clients[0].Store(), 0) })
}

// clean closes the accounts at one revision. A transfer that lands later finds its condition false.
func (w *bankWorkload) clean(ctx context.Context) error {
	if len(w.all) == 0 {
		return nil
	}
	var closing client.Txn
	for _, account := range w.all {
		closing.Ops = append(closing.Ops, client.OpDelete(account))
	}
	_, err := w.clients[0].Store().Txn(ctx, closing)
	return err
}
