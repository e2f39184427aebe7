package executor

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
)

// life is SessionLife at one slot a second.
const life = 600

// A tableRig is a table of sessions, and the header of its ring's next batch.
type tableRig struct {
	*sessions
	paxos.Header
	t      *testing.T
	rules  sessionRules
	opened uint64
}

func newTableRig(t *testing.T, level topology.Level, records int) *tableRig {
	limits := SessionLimits{Records: records, ResultBytes: 200, Life: SessionLife}
	return &tableRig{sessions: newSessions(), Header: paxos.Header{Slot: 10_000, Level: level}, t: t, rules: limits.rules(1)}
}

func (g *tableRig) wait(seconds merge.Slot) { g.Slot += seconds }

// jump moves the ring's slots on, though no time passes.
func (g *tableRig) jump(slots merge.Slot) {
	g.Slot += slots
	if g.Level >= topology.Level2 {
		g.Drift += slots
	}
}

func (g *tableRig) session(expires merge.Slot) Session {
	g.opened++
	s := Session{Expires: expires}
	binary.BigEndian.PutUint64(s.ID[:], g.opened)
	return s
}

// send applies a batch of one request.
func (g *tableRig) send(s Session, number, acked uint64) (ran bool, _ error) {
	g.advance(&g.Header, g.rules)
	ran, _, err := g.admit(&Request{Session: s, Number: number, Acked: acked}, g.Slot, g.rules)
	if ran {
		g.record(Key{s, number}, routing{}, Results{[]byte("result")}, g.rules)
	}
	return ran, err
}

func (g *tableRig) want(s Session, number uint64, wantRan bool, wantErr error) {
	g.t.Helper()
	if ran, err := g.send(s, number, 0); ran != wantRan || !errors.Is(err, wantErr) {
		g.t.Fatalf("at slot %d, request %d of a session until %d: ran %v, error %v; want %v, %v", g.Slot, number, s.Expires, ran, err, wantRan, wantErr)
	}
}

// fill starts sessions until the table refuses one, and returns the others.
func (g *tableRig) fill(expires merge.Slot) (admitted []Session) {
	g.t.Helper()
	for {
		s := g.session(expires)
		if ran, err := g.send(s, 1, 0); !ran {
			if !errors.Is(err, fault.ErrOverloaded) {
				g.t.Fatal(err)
			}
			return admitted
		}
		admitted = append(admitted, s)
	}
}

// restart replaces the table with what a checkpoint of it holds, and returns the bytes.
func (g *tableRig) restart() []byte {
	var saved bytes.Buffer
	must(g.t, g.view().write(&saved))
	g.sessions = newSessions()
	must(g.t, g.read(bufio.NewReader(bytes.NewReader(saved.Bytes())), new(bytes.Buffer)))
	return saved.Bytes()
}

func TestAFullTableRunsNothingTwice(t *testing.T) {
	for _, level := range []topology.Level{0, topology.Level2} {
		g := newTableRig(t, level, 4)
		g.rules.resultBytes = 1
		s := g.session(g.Slot)
		for i, step := range []struct {
			number, acked uint64
			run           bool
			err           error
		}{
			{1, 0, true, nil},
			{1, 0, false, nil},
			{2, 0, true, nil},
			{1, 0, false, fault.ErrResultGone}, // its results have made room
			{3, 0, false, fault.ErrOverloaded},
			{3, 1, true, nil},
			{1, 0, false, fault.ErrResultGone},
		} {
			if run, err := g.send(s, step.number, step.acked); run != step.run || !errors.Is(err, step.err) {
				t.Fatalf("level %d, step %d: got %v, %v", level, i, run, err)
			}
		}
		g.wait(1)
		g.want(s, 3, false, fault.ErrSessionExpired)
		if g.records.Len()+g.kept.Len()+g.bytes+g.open != 0 {
			t.Errorf("level %d: after expiry the table is %+v", level, g.sessions)
		}
	}
}

func TestASessionLastsItsLifeThoughSlotsJump(t *testing.T) {
	// The jump falls at each point of the clock's period.
	for before := merge.Slot(0); before <= life; before += life / 4 {
		g := newTableRig(t, topology.Level2, 64)
		g.want(g.session(g.Slot), 1, true, nil)
		g.wait(before)
		used, unused := g.session(g.Slot+life), g.session(g.Slot+life)
		g.want(used, 1, true, nil)
		g.jump(1_000_000)
		later := g.session(g.Slot + life)
		for range life {
			g.want(used, 1, false, nil)
			g.restart()
			g.wait(1)
		}
		if before < life {
			g.want(unused, 1, true, nil)
		}
		g.want(later, 1, true, nil)
		g.wait(1)
		g.want(used, 1, false, fault.ErrSessionExpired)
		g.wait(life)
		g.want(later, 1, false, fault.ErrSessionExpired)
	}
}

func TestNoTimePassesBetweenHistories(t *testing.T) {
	g := newTableRig(t, topology.Level2, 64)
	s := g.session(g.Slot + life)
	g.want(s, 1, true, nil)
	g.History, g.Slot = 1, g.Slot+1_000_000 // the new history counts from far higher
	g.want(s, 1, false, nil)
	g.History, g.Drift = 2, g.Slot // and the next from zero
	g.wait(1)
	g.want(s, 1, false, nil)
	g.wait(life + 1)
	g.want(s, 1, false, fault.ErrSessionExpired)
}

func TestSessionsCrossIntoLevel2(t *testing.T) {
	g := newTableRig(t, 0, 64)
	forgotten, alive := g.session(g.Slot), g.session(g.Slot+life)
	g.want(forgotten, 1, true, nil)
	g.wait(1)
	g.want(alive, 1, true, nil)
	g.Level, g.History, g.Drift = topology.Level2, 1, g.Slot
	g.jump(1_000_000)
	g.want(forgotten, 1, false, fault.ErrSessionExpired)
	g.want(alive, 1, false, nil)
}

func TestFarOffSessionsGetHalfTheTableForOneLife(t *testing.T) {
	for _, level := range []topology.Level{0, topology.Level2} {
		g := newTableRig(t, level, 16)
		forged := g.fill(math.MaxUint64)
		if others := g.fill(g.Slot + life); len(forged) != 4 || len(others) != 4 {
			t.Fatalf("the table took %d sessions that never expire, and then %d others; want 4 of each", len(forged), len(others))
		}
		g.Level = topology.Level2
		g.want(forged[0], 1, false, fault.ErrResultGone)
		g.wait(life)
		g.advance(&g.Header, g.rules)
		g.wait(life)
		g.restart()
		if others := g.fill(g.Slot + life); len(others) != 8 {
			t.Errorf("sessions forged at level %d have left room for %d others, not 8", level, len(others))
		}
		g.wait(life + 1)
		g.restart()
		for _, s := range forged {
			g.want(s, 1, false, fault.ErrSessionExpired)
		}
		// Their names have used up the room for more of their kind.
		g.want(g.session(math.MaxUint64), 1, false, fault.ErrOverloaded)
	}
}

func TestASessionFromAFastClockRunsNothingTwice(t *testing.T) {
	g := newTableRig(t, topology.Level2, 64)
	s := g.session(g.Slot + 100*life)
	g.want(s, 1, true, nil)
	g.wait(life)
	g.want(s, 1, false, nil)
	for range 101 { // the ring draws near to its expiry, and passes it
		g.wait(life)
		g.want(s, 1, false, fault.ErrSessionExpired)
		g.restart()
	}
	if g.farOff.Len() != 0 {
		t.Error("its name has outlasted its expiry")
	}
}

// churn sends random requests among random waits and jumps, and tells of each verdict.
func (g *tableRig) churn(r *rand.Rand, between func(), verdict func(Key, bool, error)) {
	var all []Session
	for range 3000 {
		switch r.IntN(40) {
		case 0:
			g.jump(merge.Slot(r.IntN(8 * life)))
		case 1, 2, 3:
			g.wait(merge.Slot(r.IntN(life / 2)))
		case 4:
			between()
		}
		if len(all) == 0 || r.IntN(12) == 0 {
			all = append(all, g.session(g.Slot+[]merge.Slot{3, life, life, 5 * life, 7 * life, 40 * life}[r.IntN(6)]))
		}
		g.wait(1)
		s, number := all[len(all)-1-r.IntN(min(len(all), 1+r.IntN(40)))], 1+r.Uint64N(5)
		ran, err := g.send(s, number, r.Uint64N(number)/2)
		verdict(Key{s, number}, ran, err)
	}
}

func TestNoRequestRunsTwiceOrAfterItsSessionExpired(t *testing.T) {
	for seed := range uint64(40) {
		g, r := newTableRig(t, 0, 64), rand.New(rand.NewPCG(seed, 0))
		ran, expired := map[Key]bool{}, map[Session]bool{}
		g.churn(r, func() {
			switch r.IntN(4) {
			case 0:
				g.Level = topology.Level2
			case 1:
				g.History, g.Level, g.Drift = g.History+1, topology.Level2, merge.Slot(r.Uint64N(uint64(g.Slot)))
			case 2:
				g.History, g.Level, g.Drift = g.History+1, 0, 0
			}
			g.restart()
		}, func(key Key, runs bool, err error) {
			if runs && (ran[key] || expired[key.Session]) {
				t.Fatalf("seed %d: %+v runs at slot %d; it had run: %v", seed, key, g.Slot, ran[key])
			}
			ran[key] = ran[key] || runs
			expired[key.Session] = expired[key.Session] || errors.Is(err, fault.ErrSessionExpired)
		})
	}
}

// The digest is of what the release of format version 1 makes of the same requests.
func TestTheFirstLevelRulesAndSavesAsItsReleaseDoes(t *testing.T) {
	g, digest := newTableRig(t, 0, 64), sha256.New()
	g.churn(rand.New(rand.NewPCG(1, 0)),
		func() { digest.Write(g.restart()) },
		func(_ Key, ran bool, err error) { digest.Write(fmt.Append(nil, ran, err)) })
	if got, want := fmt.Sprintf("%x", digest.Sum(nil)[:8]), "6b43792e645da2cf"; got != want {
		t.Errorf("the digest is %s, not %s", got, want)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
