package replica

import (
	"errors"
	"math"
	"testing"

	"github.com/mrpd/mrpd/internal/fault"
)

func TestAFullTableRunsNothingTwice(t *testing.T) {
	results := Results{[]byte("result")}
	table, s := newSessions(sessionLimits{records: 4, kept: results.size()}), Session{Expires: 10}
	for i, step := range []struct {
		number, acked uint64
		run           bool
		err           error
	}{
		{1, 0, true, nil},
		{1, 0, false, nil},
		{2, 0, true, nil},
		{1, 0, false, ErrResultGone}, // its results have made room
		{3, 0, false, fault.ErrOverloaded},
		{3, 1, true, nil},
		{1, 0, false, ErrResultGone},
	} {
		run, _, err := table.admit(&Request{Session: s, Number: step.number, Acked: step.acked}, 10, 1)
		if run != step.run || !errors.Is(err, step.err) {
			t.Fatalf("step %d: got %v, %v", i, run, err)
		}
		if run {
			table.record(Key{s, step.number}, results)
		}
	}
	table.expire(11)
	run, _, err := table.admit(&Request{Session: s, Number: 3}, 11, 1)
	if run || !errors.Is(err, ErrSessionExpired) || table.records.Len()+table.kept.Len()+table.bytes+table.open != 0 {
		t.Errorf("after expiry: got %v, %v, from %+v", run, err, table)
	}
}

func TestSessionsThatNeverExpireLeaveRoomForOthers(t *testing.T) {
	table := newSessions(sessionLimits{records: 16})
	fill := func(s Session) (admitted int) {
		for ; ; admitted++ {
			s.ID[0]++
			if run, _, err := table.admit(&Request{Session: s, Number: 1}, 10, 1); !run {
				if !errors.Is(err, fault.ErrOverloaded) {
					t.Fatal(err)
				}
				return admitted
			}
			table.record(Key{s, 1}, nil)
		}
	}
	if forged, others := fill(Session{Expires: math.MaxUint64}), fill(Session{Expires: 610}); forged != 4 || others != 4 {
		t.Errorf("the table took %d sessions that never expire, and then %d others; want 4 of each", forged, others)
	}
}
