package sim

import (
	"errors"
	"fmt"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A sender pipelines runs through one proposer at a time. A named one resends
// them through another when that fails; an anonymous one cannot.
type sender struct {
	load     *multicastLoad
	ring     topology.RingID
	name     string
	named    bool
	next     uint64
	window   []paxos.Run
	made     []time.Duration // when each run in the window was
	active   time.Duration   // when the last run to be acknowledged was made
	via      *Member
	attempt  int // answers to earlier attempts are ignored
	heard    time.Duration
	finished bool // it has made its last run, which it does after healing
}

func (s *sender) start() {
	w := s.load.world
	gap := Pick(w.Rand, 30*time.Millisecond, 200*time.Millisecond, 2*time.Second)
	var loop func()
	loop = func() {
		if w.Cluster.Ring(s.ring) == nil {
			s.window, s.finished = nil, true
			s.attempt++
			return
		}
		if s.via == nil || s.via.node.Ring(s.ring) != s.via || len(s.window) > 0 && w.now-s.heard > time.Second {
			s.reconnect()
		}
		if s.load.crowded && len(s.window) == 0 && !s.finished && w.Chance(0.3) {
			s.restart()
		}
		for n := Pick(w.Rand, 1, 1, 4); n > 0 && len(s.window) < 8 && !s.finished; n-- {
			s.send()
		}
		w.After(w.Between(0, gap), loop)
	}
	w.After(0, loop)
}

func (s *sender) send() {
	w := s.load.world
	run := paxos.Run{Number: s.next}
	if s.named {
		run.Name = s.name
	}
	for range 1 + w.Rand.IntN(3) {
		run.Messages = append(run.Messages, fmt.Appendf(nil, "%s %06d%*s", s.name, s.next, Pick(w.Rand, 0, 0, 0, chokeAbove), ""))
		s.next++
	}
	if len(s.window) == 0 {
		s.heard = w.now
	}
	s.window, s.made, s.finished = append(s.window, run), append(s.made, w.now), w.Healed
	s.submit(run)
}

// restart goes on under a new name, giving up on what is in flight.
func (s *sender) restart() {
	s.name, s.next, s.window, s.made, s.finished = s.name+"'", 1, nil, nil, false
}

func (s *sender) reconnect() {
	w := s.load.world
	s.attempt++
	s.via, s.heard = w.Node(Pick(w.Rand, w.Cluster.Ring(s.ring).Proposers...)).Ring(s.ring), w.now
	if !s.named && len(s.window) > 0 {
		s.restart()
	}
	for _, run := range s.window {
		s.submit(run)
	}
}

func (s *sender) submit(run paxos.Run) {
	m, attempt, from := s.via, s.attempt, *s.witness()
	if m == nil {
		return
	}
	m.node.After(0, func() {
		m.node.bring(from, run)
		m.multicast(run, func(v paxos.Verdict, history paxos.Ballot, err error) {
			if err == nil {
				m.node.reveal(s.witness(), merge.Position{Slot: m.progress.Decided.DataSlot, Ring: s.ring})
			}
			if attempt == s.attempt {
				s.answered(run, v, err, history)
			}
		})
	})
}

func (s *sender) answered(run paxos.Run, v paxos.Verdict, err error, history paxos.Ballot) {
	w := s.load.world
	first := len(s.window) > 0 && s.window[0].Number == run.Number
	if errors.Is(err, fault.ErrOverloaded) {
		w.Count("overloaded")
	}
	if !first {
		return // it is sent again once the runs before it are through
	}
	if err != nil || v.Outcome == paxos.OutOfOrder || v.Outcome == paxos.TableFull {
		switch {
		case err != nil:
		case v.Outcome == paxos.TableFull:
			w.Count("table of senders full")
		case s.load.mayForget(w.now - s.active):
			w.Count("sender forgotten")
			s.restart()
		case w.truth[s.ring].history == 0: // only a new history excuses the lack of what was acknowledged
			w.Failf("durability: ring %d expects number %d from %s, not %d", s.ring, v.Seq, s.name, run.Number)
		default:
			s.restart()
		}
		s.attempt++
		s.via = nil
		return
	}
	if v.Outcome == paxos.Duplicate {
		w.Count("duplicate filtered")
	}
	for i, data := range run.Messages {
		a := ack{ring: s.ring, history: history, data: string(data)}
		if v.Seq != 0 {
			a.seq = v.Seq + uint64(i)
		}
		s.load.acks = append(s.load.acks, a)
	}
	s.window, s.active, s.made, s.heard = s.window[1:], s.made[0], s.made[1:], w.now
}
