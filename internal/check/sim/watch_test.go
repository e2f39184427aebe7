package sim

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// watch starts a watcher from now on node 7, which has no replica.
func (s *storeScript) watch(keys storecmd.Command) *watcher {
	s.t.Helper()
	s.awaitServing(1, 0)
	s.awaitServing(4, 1)
	x := s.load.watches.newWatcher(keys, 0)
	x.moveTo(s.Node(7))
	s.await("the watch to start", func() bool { return x.spec.From.Lineage != 0 })
	return x
}

func TestRingsRestUnderIdleWatchersAndWakeForAWrite(t *testing.T) {
	playStore(t, apart, time.Second, func(s *storeScript) {
		s.RunFor(time.Second)
		x := s.watch(storecmd.Command{})
		s.work(100 * time.Millisecond)
		s.awaitRest()
		for end := s.now + 12*time.Second; s.now < end; s.RunFor(100 * time.Millisecond) {
			if awake := s.restless(); awake != "" {
				t.Fatal(awake)
			}
		}
		given := len(x.given)
		s.do(put("b0"))
		s.await("the change", func() bool { return len(x.given) == given+1 })
	})
}

func TestAWatchOutlivesAPartitionThatItDoesNotNeed(t *testing.T) {
	playStore(t, apart, time.Second, func(s *storeScript) {
		s.RunFor(time.Second)
		all, one := s.watch(storecmd.Command{}), s.watch(storecmd.Command{Prefix: "a"})
		for _, id := range apart.replicas[1] {
			s.Node(id).crash(true)
		}
		s.do(put("a0"))
		s.await("one watcher's change, and the other's error", func() bool { return len(one.given) == 1 && all.at == nil })
		for _, id := range apart.replicas[1] {
			s.Node(id).boot()
		}
		all.roam()
		s.await("the other's change", func() bool { return len(all.given) == 1 })
	})
}
