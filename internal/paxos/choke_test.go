package paxos

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// during runs the timers for a while, with some heartbeats before each tick.
func (g *rig) during(d time.Duration, heartbeats func()) {
	for began := g.clock; g.clock-began < d; g.wait(g.cfg.Heartbeat) {
		heartbeats()
		g.Tick()
		g.flush()
	}
}

// starve has node 2 lead with a long log, of which nothing arrives, until that is too long.
func (g *rig) starve() {
	g.during(g.cfg.noProgress()+3*g.cfg.Heartbeat, func() { g.followNode2(100) })
}

func TestAMemberThatGetsNoEntriesShunsItsCoordinatorUnlessItsDiskIsToBlame(t *testing.T) {
	l := founded(1, 2, 3)
	for _, slowDisk := range []bool{false, true} {
		g := newRig(t, ringOf(1, 2, 3), l.stored(), func(cfg *Config) { cfg.Unstored = 1 })
		g.slowDisk = slowDisk
		g.offer(first, l.message(first).last())
		g.starve()
		g.followNode2(100)
		g.require((g.Coordinator() == 2) == slowDisk, "with a slow disk: %v, its coordinator is %d", slowDisk, g.Coordinator())
	}
}

func TestAProposerThatGoesUnheardShunsOnlyAnIdleCoordinator(t *testing.T) {
	for _, busy := range []bool{false, true} {
		g, l := member(t)
		log := l
		if busy {
			log = l.message(first)
			g.offer(first, log.last())
		}
		lead := func() { g.hear(2, func(m *Heartbeat) { m.Coordinator, m.Last, m.Decided = 2, log.end(), l.end() }) }
		lead()
		g.propose(oneMessage, nil)
		g.during(g.cfg.noProgress()+3*g.cfg.Heartbeat, lead)
		g.require((g.Coordinator() == 2) == busy, "with entries undecided: %v, its coordinator is %d", busy, g.Coordinator())
	}
}

func TestShunningEndsOnceAnotherLeadsOrNobodyCan(t *testing.T) {
	for name, others := range map[string]func(*rig){
		"nobody can": func(*rig) {},
		"another leads": func(g *rig) {
			g.hear(3, func(m *Heartbeat) { m.Coordinator, m.Promise.Ballot = 3, second })
			g.adopt(founded(1, 2, 3).message(second))
		},
	} {
		g, _ := member(t)
		g.starve()
		g.require(!g.peer(2).up, "%s: node 2 is not shunned", name)
		g.during(g.cfg.GiveUp, func() {
			others(g)
			g.hear(2)
		})
		g.require(g.peer(2).up, "%s: node 2 is still shunned", name)
	}
}

func TestAPeerThatWasShunnedIsGrantedOnlyOnceTheOthersHaveHadTime(t *testing.T) {
	g, l := member(t)
	granted := func(to topology.NodeID, invited Ballot) bool {
		g.step(to, &Probe{Campaign: 7, Last: l.end(), Invited: invited})
		return take[*Grant](g) != nil
	}
	g.starve()
	g.require(!granted(2, 0), "it grants to the peer that it has just shunned")
	g.require(granted(3, 0), "it refuses another peer")
	g.require(granted(2, first), "it refuses a successor that was invited")
	g.during(g.cfg.Suspect+g.cfg.Heartbeat, func() {})
	g.require(granted(2, 0), "it refuses node 2 though nobody else has won")
}
