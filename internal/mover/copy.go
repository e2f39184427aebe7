package mover

import (
	"errors"
	"fmt"
	"time"

	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
)

// maxDoublings bounds how often Tuning.Freeze doubles.
const maxDoublings = 5

// inspect asks the destination how far the copy has got. A piece that this mover did not know
// of shows that another is at work.
func (m *Mover) inspect(c Cluster, t *ownership.Table, deadline time.Duration) (replica.MoveAnswer, error) {
	a, err := m.ask(c, t, t.Move.Destination, replica.MoveQuestion{}, deadline)
	if err != nil {
		return a, err
	}
	if a.Copy.Parts != m.seen.pieces {
		m.seen.pieces, m.seenAt = a.Copy.Parts, c.Now()
	}
	if a.Copy.Refusal != "" {
		m.refusal.text = fmt.Sprintf("partition %d refuses the keys of partition %d: %s", t.Move.Destination, t.Move.Source, a.Copy.Refusal)
	}
	return a, nil
}

// carry takes the piece that follows a copy from the source to the destination, and returns
// what the destination then says.
func (m *Mover) carry(c Cluster, t *ownership.Table, after replica.Copy, deadline time.Duration) (replica.MoveAnswer, error) {
	source, err := m.ask(c, t, t.Move.Source, replica.MoveQuestion{Kind: replica.Export, Cursor: after.Cursor, Limit: int64(m.PieceBytes)}, deadline)
	if err != nil {
		return source, err
	}
	piece := &replica.Piece{Move: t.Move.ID, Index: after.Parts, Part: source.Part}
	if t.Move.Frozen {
		piece.Final = t.Serial
	}
	if err := c.Import(t.Move.Destination, piece, deadline-c.Now()); err != nil {
		return source, fmt.Errorf("partition %d takes no keys: %w", t.Move.Destination, err)
	}
	return m.inspect(c, t, deadline)
}

// copy carries one piece while the source serves, and freezes that once little is left.
func (m *Mover) copy(c Cluster, t *ownership.Table) error {
	began, known := c.Now(), m.seen.pieces
	before, err := m.inspect(c, t, began+m.Call)
	switch anotherDrives := known != 0 && before.Copy.Parts != known; {
	case err != nil:
		return err
	case before.Copy.Refusal != "":
		return m.giveUp(c, t)
	case anotherDrives && m.turn(c.Service()) > 0:
		m.driving = false
		return nil
	}
	after, err := m.carry(c, t, before.Copy, c.Now()+m.Call)
	if err != nil {
		return err
	}
	// Both partitions have answered just now, so the freeze is likely to be short.
	if after.Copy.CaughtUp && after.Copy.Refusal == "" {
		if err := checkSaved(t, t.Move.Destination, &after); err != nil {
			return err
		}
		m.froze = t.Serial + 1
		return m.order(c, &ownership.Step{Kind: ownership.Freeze, Serial: t.Serial})
	}
	// A copy that rests may never catch up with keys that are written fast.
	restarted, overlong := after.Copy.Bytes < before.Copy.Bytes, m.expected > 0 && int64(after.Copy.Bytes) > 2*m.expected
	if restarted || overlong {
		m.outrun = t.Move.ID
	}
	if m.outrun != t.Move.ID {
		m.rest(c, began)
	}
	return nil
}

// giveUp ends a move that has been refused, once every mover has had time to learn why. It is
// begun again after the other transfers, since those or an operator may make room.
func (m *Mover) giveUp(c Cluster, t *ownership.Table) error {
	if left := m.seenAt + m.Patience - c.Now(); left > 0 {
		c.Await(t.Serial, min(left, m.Turn))
		return nil
	}
	m.skipped++
	return m.order(c, &ownership.Step{Kind: ownership.Abort, Serial: t.Serial})
}

// endFreeze switches a frozen move, or thaws it. A thaw needs only the shared ring, so it works
// while the source or the destination is down.
func (m *Mover) endFreeze(c Cluster, t *ownership.Table) error {
	thaws := (t.Serial - t.Move.ID) / 2 // a move has no steps but those and its freezes
	limit := m.Freeze << min(thaws, maxDoublings)
	deadline := m.tableAt + limit
	var err error
	if m.driving {
		if err = m.complete(c, t, deadline); err == nil {
			defer m.rest(c, m.tableAt)
			return m.order(c, &ownership.Step{Kind: ownership.Switch, Serial: t.Serial})
		}
		// The fault may be this node's alone, as when its disk is full. It would then fail sooner
		// than the mover that froze can finish, and thaw every freeze.
		if anothers := m.froze != t.Serial; anothers && c.Now() < deadline {
			return err
		}
	} else if deadline += (1 + m.turn(c.Service())) * m.Freeze / maxTurns; c.Now() < deadline {
		c.Await(t.Serial, deadline-c.Now())
		return m.failure
	}
	defer m.rest(c, m.tableAt)
	return errors.Join(err, m.order(c, &ownership.Step{Kind: ownership.Thaw, Serial: t.Serial}))
}

// complete copies what is left of a frozen move, and returns nil once it may switch.
func (m *Mover) complete(c Cluster, t *ownership.Table, deadline time.Duration) error {
	a, err := m.inspect(c, t, deadline)
	for ; err == nil; a, err = m.carry(c, t, a.Copy, deadline) {
		// The source may have been written since an earlier freeze.
		ofThisFreeze := a.Copy.Final == t.Serial
		if a.Copy.Refusal != "" {
			return errors.New(m.refusal.text)
		}
		if ofThisFreeze && a.Copy.CaughtUp {
			return checkSaved(t, t.Move.Destination, &a)
		}
	}
	return err
}
