package load

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestAWindowCountsOnlyWhatWasAcknowledgedInIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		refused := errors.New("refused")
		run := Start(t.Context(), 3, 0, func(_ context.Context, caller int) error {
			time.Sleep(time.Duration(caller+1) * 10 * time.Millisecond)
			if caller == 2 {
				return refused
			}
			return nil
		})
		time.Sleep(4 * time.Second)
		record := run.Stop()
		w := record.Window(time.Second, 3*time.Second)
		if w.Rate() != 150 || w.Millis(0.5) != 10 || w.Millis(0.99) != 20 || record.Failed == 0 || !errors.Is(record.FirstErr, refused) {
			t.Errorf("%v a second, p50 %v, p99 %v, %d failed", w.Rate(), w.Millis(0.5), w.Millis(0.99), record.Failed)
		}
	})
}

func TestAPacedLoadDoesNotMakeUpForAStall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		run := Start(t.Context(), 10, 1000, func(context.Context, int) error {
			if since := time.Since(began); since >= time.Second && since < 2*time.Second {
				time.Sleep(2*time.Second - since)
			}
			return nil
		})
		time.Sleep(4 * time.Second)
		record := run.Stop()
		for i, want := range []float64{1000, 0, 1100, 1000} {
			if got := record.Window(time.Duration(i)*time.Second, time.Duration(i+1)*time.Second).Rate(); math.Abs(got-want) > 20 {
				t.Errorf("second %d has %v requests, not %v", i, got, want)
			}
		}
	})
}

func TestPercentilesAndSpreads(t *testing.T) {
	var w Window
	if !math.IsNaN(w.Millis(0.5)) {
		t.Error("an empty window has a median")
	}
	for i := range 100 {
		w.Took = append(w.Took, time.Duration(i+1)*time.Millisecond)
	}
	for share, want := range map[float64]float64{0: 1, 0.07: 7, 0.5: 50, 0.99: 99, 0.991: 100, 1: 100} {
		if got := w.Millis(share); got != want {
			t.Errorf("at %v: %v, not %v", share, got, want)
		}
	}
	for want, runs := range map[Spread][]float64{{1, 2, 9}: {9, 1, 2}, {1, 3, 9}: {9, 4, 1, 2}, {5, 5, 5}: {5}} {
		if got := SpreadOf(runs, math.Abs); got != want {
			t.Errorf("%v: %v, not %v", runs, got, want)
		}
	}
}

type fakeStream struct {
	places []Place
	data   [][]byte
}

func (s *fakeStream) Append(_ context.Context, _ int, data []byte) (Place, error) {
	at := Place{Seq: uint64(len(s.places))}
	s.places, s.data = append(s.places, at), append(s.data, slices.Clone(data))
	return at, nil
}

func (s *fakeStream) Replay(_ context.Context, visit func(Place, []byte)) error {
	for _, at := range s.places {
		visit(at, s.data[at.Seq])
	}
	return nil
}

func TestTheCheckOfAStream(t *testing.T) {
	const size = 100
	for name, c := range map[string]struct {
		keep  int64
		harm  func(*fakeStream)
		share float64 // 0 if the check must fail
	}{
		"whole":            {0, func(*fakeStream) {}, 1},
		"first lost":       {0, func(s *fakeStream) { s.places = s.places[1:] }, 0},
		"last lost":        {8 * size, func(s *fakeStream) { s.places = s.places[:9] }, 0},
		"trimmed":          {8 * size, func(s *fakeStream) { s.places = s.places[4:] }, 0.6},
		"trimmed too much": {8 * size, func(s *fakeStream) { s.places = s.places[7:] }, 0},
		"changed":          {0, func(s *fakeStream) { s.data[3][0]++ }, 0},
		"repeated":         {0, func(s *fakeStream) { s.places = append(s.places, s.places[2]) }, 0},
	} {
		s := new(fakeStream)
		work := Appends(s, 2, size, c.keep)
		for i := range 10 {
			if err := work.Op(t.Context(), i%2); err != nil {
				t.Fatal(err)
			}
		}
		c.harm(s)
		if share, err := work.Check(t.Context()); share != c.share || (err == nil) != (c.share > 0) {
			t.Errorf("%s: share %v, error %v", name, share, err)
		}
	}
}

type fakeStore struct {
	values map[string][]byte
	drop   bool  // acknowledge puts, and keep nothing
	answer error // to puts, which still take effect
}

func (s *fakeStore) Put(_ context.Context, _ int, key string, value []byte) error {
	if !s.drop {
		s.values[key] = value
	}
	return s.answer
}

func (s *fakeStore) Get(_ context.Context, _ int, key string) ([]byte, error) {
	return s.values[key], nil
}

func (s *fakeStore) Scan(_ context.Context, _ int, _, _ string, _ int, visit func(string, []byte)) error {
	for _, key := range slices.Sorted(maps.Keys(s.values)) {
		visit(key, s.values[key])
	}
	return nil
}

func TestTheChecksOfAStore(t *testing.T) {
	s := &fakeStore{values: map[string][]byte{}}
	table := NewTable(s, "key", 1, 100)
	step := func(name string, good bool) {
		t.Helper()
		puts, gets := table.Puts(1), table.Gets()
		_, _ = puts.Op(t.Context(), 0), gets.Op(t.Context(), 0)
		for _, work := range []Work{puts, gets} {
			if _, err := work.Check(t.Context()); (err == nil) != good {
				t.Errorf("%s: the check says %v", name, err)
			}
		}
	}
	step("a put", true)
	s.answer = errors.New("outcome unknown")
	step("a failed put that took effect", true)
	s.answer = nil
	step("a put after that", true)
	s.drop = true
	step("a stale value", false)
	clear(s.values)
	step("a missing key", false)
}

// An echo delivers each message as it is appended, except the one numbered lost.
type echo struct {
	Stream
	mu        sync.Mutex
	seq, lost uint64
	visit     func(uint64)
}

func (e *echo) Append(context.Context, int, []byte) (Place, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.seq++; e.seq == e.lost {
		e.visit(e.seq + 1) // the reader has passed over it
	} else if e.lost == 0 {
		e.visit(e.seq)
	}
	return Place{Seq: e.seq}, nil
}

func (e *echo) Follow(ctx context.Context, started func(), visit func(uint64)) error {
	e.visit = visit
	started()
	<-ctx.Done()
	return ctx.Err()
}

func TestFollowedAccountsForEveryAcknowledgedMessage(t *testing.T) {
	for _, lost := range []uint64{0, 1} {
		// The callers may not be scheduled at all in so short a time.
		for e := new(echo); e.seq == 0; {
			e.lost = lost
			record, err := Followed(t.Context(), e, e, 1, 8, 0, time.Millisecond)
			if lost == 0 && (err != nil || len(record.Samples) != int(e.seq)) {
				t.Errorf("%d samples of %d messages, and %v", len(record.Samples), e.seq, err)
			}
			if lost > 0 && e.seq > 0 && err == nil {
				t.Error("a lost message went unnoticed")
			}
		}
	}
}
