package load

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

// A flawedStore is a FullStore in memory, which is right but for one flaw.
type flawedStore struct {
	flaw string

	mu sync.Mutex
	fakeStore
	revision  uint64
	revisions map[string]uint64
	watchers  []func(key string, value []byte)
}

func newFlawedStore(flaw string) *flawedStore {
	return &flawedStore{flaw: flaw, fakeStore: fakeStore{values: map[string][]byte{}}, revisions: map[string]uint64{}}
}

func (s *flawedStore) Put(ctx context.Context, caller int, key string, value []byte) error {
	_, err := s.Swap(ctx, caller, Write{Key: key, Value: value})
	return err
}

func (s *flawedStore) List(_ context.Context, _ int, prefix string, visit func(string, []byte)) error {
	for _, key := range slices.Sorted(maps.Keys(s.values)) {
		if strings.HasPrefix(key, prefix) && (s.flaw != "short list" || !strings.HasSuffix(key, "9")) {
			visit(key, s.values[key])
		}
	}
	return nil
}

func (s *flawedStore) Swap(_ context.Context, _ int, writes ...Write) (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range writes {
		if w.Revision != 0 && w.Revision != s.revisions[w.Key] && s.flaw != "no guard" {
			return 0, ErrRefused
		}
	}
	s.revision++
	for i, w := range writes {
		s.revisions[w.Key] = s.revision
		if i == 0 || s.flaw != "half a txn" {
			s.values[w.Key] = w.Value
		}
		for _, tell := range s.watchers {
			tell(w.Key, w.Value)
		}
	}
	return s.revision, nil
}

func (s *flawedStore) Transfer(ctx context.Context, caller int, from, to string, amount int64) error {
	has, _ := strconv.ParseInt(string(s.values[from]), 10, 64)
	gets, _ := strconv.ParseInt(string(s.values[to]), 10, 64)
	if has < amount {
		return ErrRefused
	}
	_, err := s.Swap(ctx, caller,
		Write{Key: from, Value: strconv.AppendInt(nil, has-amount, 10)}, Write{Key: to, Value: strconv.AppendInt(nil, gets+amount, 10)})
	return err
}

func (s *flawedStore) Watch(ctx context.Context, _ int, prefix string, _ bool, started func(), visit func(string, []byte)) error {
	s.mu.Lock()
	deaf := s.flaw == "lost event" && len(s.watchers) == 0
	s.watchers = append(s.watchers, func(key string, value []byte) {
		if strings.HasPrefix(key, prefix) && !deaf {
			visit(key, value)
		}
		if s.flaw == "extra event" {
			visit(key, value)
		}
	})
	s.mu.Unlock()
	started()
	<-ctx.Done()
	return ctx.Err()
}

// PutLeased ends the lease at once.
func (s *flawedStore) PutLeased(ctx context.Context, caller int, key string, _ []byte, _ time.Duration) error {
	return s.Put(ctx, caller, key, nil)
}

func TestEachWorkPassesAndFindsItsFlaws(t *testing.T) {
	ctx := t.Context()
	for name, c := range map[string]struct {
		prepare func(FullStore) (Work, error)
		flaws   []string
	}{
		"lists":         {func(s FullStore) (Work, error) { return Lists(ctx, s, 100, 16, 1) }, []string{"short list"}},
		"swaps":         {func(s FullStore) (Work, error) { return Swaps(ctx, s, 1000, 16, 1, 2) }, []string{"no guard", "half a txn"}},
		"transfers":     {func(s FullStore) (Work, error) { return Transfers(ctx, s, 10) }, []string{"half a txn"}},
		"own events":    {func(s FullStore) (Work, error) { return Events(ctx, s, 5, 16, 1, false) }, []string{"extra event"}},
		"shared events": {func(s FullStore) (Work, error) { return Events(ctx, s, 5, 16, 1, true) }, []string{"extra event", "lost event"}},
	} {
		for _, flaw := range append(c.flaws, "") {
			work, err := c.prepare(newFlawedStore(flaw))
			if err != nil {
				t.Fatal(err)
			}
			patience, giveUp := context.WithCancel(ctx)
			if flaw == "lost event" {
				giveUp()
			}
			for range 20 {
				_ = work.Op(patience, 0) // the check must tell
			}
			giveUp()
			if _, err := work.Check(ctx); (err == nil) != (flaw == "") {
				t.Errorf("%s with the flaw %q: the check says %v", name, flaw, err)
			}
		}
	}
}

func TestALeaseThatEndsEarlyFails(t *testing.T) {
	leases, err := GrantLeases(t.Context(), newFlawedStore(""), 10, time.Now().Add(time.Hour), time.Second)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := leases.Await(0); err == nil || !strings.Contains(err.Error(), "early") {
		t.Errorf("got %v", err)
	}
}

func TestOtherWorkIsCheckedAndNotCounted(t *testing.T) {
	wrong := errors.New("wrong")
	other := Work{Op: func(context.Context, int) error { return nil }, Check: func(context.Context) (float64, error) { return 0, wrong }}
	mixed := Work{}.Amid(other, 1)
	if err := mixed.Op(t.Context(), 0); !errors.Is(err, errUncounted) {
		t.Errorf("the other's request returned %v", err)
	}
	if _, err := mixed.Check(t.Context()); !errors.Is(err, wrong) {
		t.Errorf("the check returned %v", err)
	}
}
