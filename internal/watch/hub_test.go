package watch

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
)

// slowReplicas serve a rig's partitions, and take long over the rest of a revision.
type slowReplicas struct {
	Replicas // no keys move
	rig      *rig

	mu          sync.Mutex
	rests, most int // that are being read
}

func (s *slowReplicas) Owners(string) *ownership.Table { return s.rig.inForce }

func (s *slowReplicas) Tail(ctx context.Context, _ string, _ uint64, partition int, command []byte, when replica.When) ([]byte, replica.Epoch, error) {
	wait, rest := when.Wait, 0
	if c, _ := storecmd.Decode(command); c.Skip > 0 {
		wait, rest = readTimeout/2, 1
	}
	s.mu.Lock()
	s.rests += rest
	s.most = max(s.most, s.rests)
	s.mu.Unlock()
	err := base.Sleep(ctx, wait)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.rests -= rest; err != nil {
		return nil, replica.Epoch{}, err
	}
	result, err := s.rig.replicas[partition].Query(command)
	return result, replica.Epoch{}, err
}

func TestANodeReadsOneLargeRevisionFromHistoryAtATime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		replicas := &slowReplicas{rig: newRig(t, DefaultLimits())}
		replicas.rig.put(2, "a1", "a2", "a3")
		h := NewHub("cluster", replicas)
		defer h.Close()
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		var callers sync.WaitGroup
		for range 5 {
			callers.Go(func() {
				s := h.Open()
				defer s.Close()
				err := s.Add(0, Spec{Keys: storecmd.Span{End: "b"}, From: from(1)})
				if updates := s.Poll(ctx, 1); err != nil || len(updates) != 1 || describe(updates[0]) != "[0] a1@2 next 2+" {
					t.Errorf("got %v, %v", updates, err)
				}
			})
		}
		if callers.Wait(); replicas.most != 1 {
			t.Errorf("it read %d at a time", replicas.most)
		}
	})
}
