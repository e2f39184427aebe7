package test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/test/harness"
)

func TestFailover(t *testing.T) {
	shareZooKeeper(t, map[string]func(*testing.T, *zktest.Server){
		"EachKilledInTurn": eachKilledInTurn,
		"AllKilledAtOnce":  allKilledAtOnce,
		"FrozenAndResumed": frozenAndResumed,
		"FiveLoseTwo":      fiveLoseTwo,
		"RollingRestart":   rollingRestart,
		"WipedInTurn":      wipedInTurn,
		"SeparateRoles":    separateRolesFail,
		"ManyRings":        manyRingsFailOver,
	})
}

func eachKilledInTurn(t *testing.T, zk *zktest.Server) {
	s := underLoad(t, zk, threeNodes)
	for _, e := range s.Endpoints {
		s.kill(e.ID)
		s.startAll()
	}
	s.check(s.Endpoints)
}

func allKilledAtOnce(t *testing.T, zk *zktest.Server) {
	s := underLoad(t, zk, threeNodes)
	s.step("kill all, and start all", func() error { return errors.Join(s.KillAll(), s.rejoin()) })

	// What was acknowledged is on a majority, so it does not need the coordinator's disk.
	others := s.Without(s.coordinator(s.Endpoints))
	s.step("kill all, and start all but the coordinator", func() error {
		return errors.Join(s.KillAll(), s.Node(others[0].ID).Start(), s.Node(others[1].ID).Start())
	})
	s.startAll()
	s.check(s.Endpoints)
}

func frozenAndResumed(t *testing.T, zk *zktest.Server) {
	s := underLoad(t, zk, threeNodes)
	freeze := func(role string, id uint32) {
		s.step(fmt.Sprintf("freeze %s %d", role, id), s.Node(id).Freeze)
		s.must(s.Without(id).WaitProblem(s.ctx, fmt.Sprintf("node %d is down", id)))
		s.step("resume it", s.Node(id).Resume)
		s.must(s.WaitJoined(s.ctx))
	}
	freeze("coordinator", s.coordinator(s.Endpoints))
	freeze("acceptor", s.Without(s.coordinator(s.Endpoints))[1].ID)
	s.check(s.Endpoints)
}

func fiveLoseTwo(t *testing.T, zk *zktest.Server) {
	s := underLoad(t, zk, fiveAcceptors)
	first := s.coordinator(s.Endpoints)
	s.kill(first)
	second := s.coordinator(s.Without(first))
	s.kill(second)
	s.startAll()

	// The two that were away now make the majority.
	rest := s.Without(first, second)
	s.step("kill two others at once", func() error {
		return harness.Kill(s.Node(rest[0].ID).Process, s.Node(rest[1].ID).Process)
	})
	s.check(s.Without(rest[0].ID, rest[1].ID))
	s.must(s.rejoin())
	s.check(s.Only(rest[0].ID, rest[1].ID))
}

func rollingRestart(t *testing.T, zk *zktest.Server) {
	s := underLoad(t, zk, threeNodes)
	for _, e := range s.Endpoints {
		s.terminate(e.ID)
		// As an operator would, go on as soon as this node alone says that it is ready.
		s.must(s.Node(e.ID).Start())
		s.must(s.Only(e.ID).WaitReady(s.ctx))
	}
	s.must(s.load.Progress(s.ctx))
	s.check(s.Endpoints)
}

// In the end no disk is one of the first three, so whatever is delivered has
// passed through a rebuild.
func wipedInTurn(t *testing.T, zk *zktest.Server) {
	s := underLoad(t, zk, threeNodes)
	for i, stop := range []func(uint32){s.terminate, s.terminate, s.kill} {
		n := s.Node(s.Endpoints[i].ID)
		stop(n.ID)
		s.must(n.Wipe())
		s.step("start it empty", func() error { return errors.Join(n.Start(), s.Only(n.ID).WaitReady(s.ctx)) })
	}
	s.check(s.Endpoints)

	// With nobody to ask, the last one rebuilt still delivers it all. Finding the
	// oldest message takes a majority, so its cursor is fetched first.
	c := s.connect(s.Node(3).Endpoint, patience)
	var firsts, lasts []client.Message
	for _, group := range []uint32{1, 2, 3} {
		var all []client.Message
		for m, err := range c.Deliver(client.Subscription{Groups: []uint32{group}}).All(s.ctx) {
			s.must(err)
			all = append(all, m)
		}
		firsts, lasts = append(firsts, all[0]), append(lasts, all[len(all)-1])
	}
	s.must(harness.Kill(s.Node(1).Process, s.Node(2).Process))
	for i, first := range firsts {
		seq := first.Seq
		for m, err := range c.Deliver(client.Subscription{Groups: []uint32{first.Group}, Cursor: first.Cursor, Follow: true}).All(s.ctx) {
			s.must(err)
			if seq++; m.Seq != seq {
				t.Fatalf("alone, the rebuilt node delivers seq %d of group %d in place of %d", m.Seq, m.Group, seq)
			}
			if seq == lasts[i].Seq {
				break
			}
		}
	}
}

func separateRolesFail(t *testing.T, zk *zktest.Server) {
	s := newScenario(t, zk, separateRoles)
	s.must(s.Up(s.ctx))
	acceptors, learners := s.Only(1, 2, 3), s.Only(5, 6)
	if _, err := s.connect(learners[0], 0).Multicast(s.ctx, 1, nil); !errors.Is(err, client.ErrWrongNode) {
		t.Fatalf("a learner answered a multicast with %v, want WrongNode", err)
	}
	if _, err := s.connect(acceptors[0], 0).Deliver(client.Subscription{Groups: []uint32{1}}).Read(s.ctx); !errors.Is(err, client.ErrWrongNode) {
		t.Fatalf("an acceptor answered a deliver with %v, want WrongNode", err)
	}

	// The clients are given every node, and find those with the roles.
	s.startLoad(s.Endpoints, 1)
	s.kill(s.coordinator(acceptors))
	s.kill(5)
	s.startAll()
	s.step("kill and start the only proposer", func() error { return errors.Join(s.Node(4).Kill(), s.rejoin()) })
	s.step("freeze a learner", s.Node(6).Freeze)
	s.step("resume it", s.Node(6).Resume)
	s.check(learners)
}
