package client

import (
	"errors"
	"testing"
	"time"
)

// A ring that has forgotten a sender would order its first batch a second time.
func TestOldDoubtfulFirstBatchIsNotResent(t *testing.T) {
	for age, resent := range map[time.Duration]bool{0: true, time.Minute: false} {
		c, err := New(Config{Addrs: []string{"127.0.0.1:0"}})
		if err != nil {
			t.Fatal(err)
		}
		s := newStream(c, 1)
		s.running, s.route, s.window = true, c.newRoute(), maxFlight // the test is its goroutine
		s.newSender()
		p, err := s.enqueue(t.Context(), []byte("a"), nil)
		if err != nil {
			t.Fatal(err)
		}
		s.next(1)
		s.recover(&linkError{err: errHungUp})
		s.flight[0].formed = time.Now().Add(-age)
		if frame, _ := s.next(1); (frame != nil) != resent || errors.Is(p.err, ErrOutcomeUnknown) == resent {
			t.Errorf("after %v: resent %v, error %v", age, frame != nil, p.err)
		}
	}
}
