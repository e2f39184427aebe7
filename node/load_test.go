package node

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/replica"
)

func TestLoadIsRecent(t *testing.T) {
	var m loadMeter
	at := func(seconds int64) time.Time { return time.Unix(seconds, 0) }
	after := func(writes uint64) replica.Status {
		return replica.Status{Load: replica.Load{Writes: writes, Reads: 2 * writes}}
	}
	want := func(seconds int64, writes uint64, rate float64) {
		t.Helper()
		if got := m.rate(at(seconds), new(after(writes))); got != (server.Rate{Writes: rate, Reads: 2 * rate}) {
			t.Errorf("after %d s the rates are %+v, want %v writes a second", seconds, got, rate)
		}
	}
	m.sample(at(0), nil)
	want(2, 1000, 500)
	m.sample(at(5), []replica.Status{after(1000)})
	m.sample(at(10), []replica.Status{after(1050)})
	want(15, 1100, 10)
	want(15, 30, 3) // the replica has started again
}
