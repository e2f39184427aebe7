package test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/mrpd/mrpd/internal/check/zktest"
)

func TestImpostors(t *testing.T) {
	t.Parallel()
	shareZooKeeper(t, map[string]func(*testing.T, *zktest.Server){
		"PausedCoordinator": pausedCoordinator,
		"WrongIdentity":     wrongIdentity,
	})
}

// The read is in the old coordinator's socket when it wakes, ahead of any news.
func pausedCoordinator(t *testing.T, zk *zktest.Server) {
	s := newScenario(t, zk, small)
	s.must(s.Up(s.ctx))
	for round := range 2 {
		id, err := s.Coordinator(s.ctx, 11)
		s.must(err)
		old, other := s.connect(s.Node(id).Endpoint, patience).Store(), s.connect(s.Without(id)[0], patience).Store()
		_, err = old.Put(s.ctx, "key", []byte("stale"))
		s.must(err)
		s.must(s.Node(id).Freeze())
		fresh := fmt.Sprint("fresh ", round)
		_, err = other.Put(s.ctx, "key", []byte(fresh))
		s.must(err)

		const readers = 8
		results := make(chan error, readers)
		for range readers {
			go func() {
				e, err := old.Read(s.ctx, "key")
				if err == nil && string(e.Value) != fresh {
					err = fmt.Errorf("node %d read %q after %q was acknowledged", id, e.Value, fresh)
				}
				results <- err
			}()
		}
		_, err = other.Put(s.ctx, "another", nil) // meanwhile the reads are sent
		s.must(errors.Join(err, s.Node(id).Resume()))
		for range readers {
			s.must(<-results)
		}
		s.must(s.WaitJoined(s.ctx))
	}
}

func wrongIdentity(t *testing.T, zk *zktest.Server) {
	r, foreign := &records{scenario: newScenario(t, zk, small)}, newScenario(t, zk, small)
	var clusters []string
	for _, s := range []*scenario{r.scenario, foreign} {
		s.must(s.Up(s.ctx))
		status, err := s.Node(1).Status(s.ctx)
		s.must(err)
		clusters = append(clusters, status.ClusterID)
	}
	r.must(foreign.KillAll())
	r.add(1, 1)

	t.Log("a second process takes the id of a running node")
	twin := r.Node(9)
	twin.ID = 2
	r.must(twin.Start())
	wantFailure(t, twin.Wait(r.ctx), "node 2", r.Node(2).PeerAddr)
	twin.ID = 9

	n := r.Node(3)
	own := n.Dir
	r.must(n.Terminate(r.ctx))
	refused := func(dir string, texts ...string) {
		t.Helper()
		n.Dir = dir
		r.must(n.Start())
		wantFailure(t, n.Wait(r.ctx), texts...)
	}
	refused(r.Node(2).Dir, "node 3", "in use by a running node 2")
	refused(foreign.Node(1).Dir, "node 3", "belongs to node 1", clusters[1])
	refused(foreign.Node(3).Dir, clusters...)

	n.Dir = own
	r.must(r.rejoin())
	r.add(2, 1)
	r.want(3)
}
