package verify

import (
	"fmt"
	"maps"
	"slices"
)

// A ledger holds the messages that may still be delivered. Those of unknown outcome
// stay until they are: at most one for each caller and round.
type ledger struct {
	sent  uint64
	open  map[uint64]*message // by id
	acked map[uint32]uint64   // each group's highest seq acknowledged
	last  map[uint32]uint64   // each group's last seq delivered in an earlier round

	causal bool            // the cluster keeps G9
	strict map[uint32]bool // by group
}

type message struct {
	span
	group uint32
	after uint64 // a seq that had been acknowledged before it was sent
	seq   uint64 // 0 unless it was acknowledged
}

type delivery struct {
	id    uint64
	group uint32
	seq   uint64
}

func (d delivery) String() string {
	return fmt.Sprintf("message %d as seq %d of group %d", d.id, d.seq, d.group)
}

// A reading is the run's messages as one client delivered them.
type reading struct {
	order []delivery
	last  map[uint32]uint64 // each group's last seq, whoever sent it
}

func newLedger() ledger {
	return ledger{open: map[uint64]*message{}, acked: map[uint32]uint64{}, last: map[uint32]uint64{}, strict: map[uint32]bool{}}
}

func (l *ledger) sending(group uint32, s span) (id uint64) {
	l.sent++
	l.open[l.sent] = &message{span: s, group: group, after: l.acked[group]}
	return l.sent
}

func (l *ledger) acknowledged(id, seq uint64, s span) {
	m := l.open[id]
	m.span = s
	m.seq, l.acked[m.group] = seq, max(l.acked[m.group], seq)
}

// close checks a round's readings, which were made one after another. The next round
// starts where the first of them ended.
func (l *ledger) close(readings []reading) error {
	first := readings[0].order
	for i, r := range readings {
		if err := l.check(r.order); err != nil {
			return fmt.Errorf("client %d: %w", i, err)
		}
		// One may go further than another, if a message of unknown outcome was late.
		for n := range min(len(first), len(r.order)) {
			if first[n] != r.order[n] {
				return fmt.Errorf("readers disagree: client 0 delivered %v where client %d delivered %v", first[n], i, r.order[n])
			}
		}
	}
	if err := l.checkCauses(first); err != nil {
		return err
	}
	for _, d := range first {
		delete(l.open, d.id)
	}
	l.last = readings[0].last
	return nil
}

// checkCauses checks G9 in the merged order of a reading that has passed check.
func (l *ledger) checkCauses(order []delivery) error {
	if !l.causal {
		return nil
	}
	for i, d := range order {
		m := l.open[d.id]
		for _, later := range order[i+1:] {
			if why := l.open[later.id].whyFirst(m.span, l.strict[d.group] && l.strict[later.group]); why != "" {
				return fmt.Errorf("%s: readers delivered %v before %v, which had been acknowledged when the first was sent", why, d, later)
			}
		}
	}
	return nil
}

func (l *ledger) check(order []delivery) error {
	seen := map[uint64]delivery{}
	for _, d := range order {
		earlier, repeated := seen[d.id]
		switch m := l.open[d.id]; {
		case repeated:
			return fmt.Errorf("repeated: it delivered %v, and again as seq %d of group %d", earlier, d.seq, d.group)
		case m == nil:
			return fmt.Errorf("repeated or refused: it delivered %v, which an earlier round delivered, or whose sender was told that it had no effect", d)
		case m.group != d.group || m.seq != 0 && m.seq != d.seq:
			return fmt.Errorf("moved: it delivered %v, which was sent to group %d and acknowledged as seq %d", d, m.group, m.seq)
		case d.seq <= m.after:
			return fmt.Errorf("reordered: it delivered %v, which was sent after seq %d had been acknowledged", d, m.after)
		}
		seen[d.id] = d
	}
	for _, id := range slices.Sorted(maps.Keys(l.open)) {
		if m := l.open[id]; m.seq != 0 && seen[id].id == 0 {
			return fmt.Errorf("lost: it did not deliver %v, which was acknowledged", delivery{id, m.group, m.seq})
		}
	}
	return nil
}
