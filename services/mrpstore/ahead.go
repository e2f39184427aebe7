package mrpstore

import (
	"errors"
	"fmt"

	"github.com/mrpd/mrpd/internal/command/storecmd"
)

func (m *machine) VoteSize(command []byte) int {
	c, err := storecmd.Decode(command)
	if err != nil || !c.NeedsVotes() {
		return 0
	}
	return newVote(&c).maxSize()
}

// Vote goes on through the commands for as long as those before cannot sway the next vote.
func (m *machine) Vote(commands [][]byte) (votes [][]byte, _ error) {
	before := lookahead{machine: m, written: map[string]bool{}}
	for i, command := range commands {
		c, err := storecmd.Decode(command)
		if err == nil && !c.NeedsVotes() {
			err = errors.New("it needs none")
		}
		if err != nil && i == 0 {
			return nil, fmt.Errorf("mrpstore: asked for a vote on a command: %w", err)
		}
		if err != nil {
			break
		}
		txn := asTxn(c)
		if swayed := before.add(txn); swayed && i > 0 {
			break
		}
		votes = append(votes, m.judge(txn).encode())
	}
	return votes, nil
}

// A lookahead is the most that a run of txns may do to this partition, whichever of their
// branches are taken. A vote depends on the txn's keys, on the room under the quota and on
// the room in its leases, and on nothing else that a txn can change.
type lookahead struct {
	*machine
	written      map[string]bool
	deletesRange bool
	growth       uint64 // bytes
	leased       int    // keys that may join a lease
}

// add takes in the next txn, and reports whether those before it may sway its vote.
func (l *lookahead) add(c *storecmd.Command) (swayed bool) {
	swayed = l.deletesRange
	for use := range c.Uses {
		swayed = swayed || l.written[use.Key] || use.Range != nil && len(l.written) > 0
	}
	for op := range c.EachOp {
		switch {
		case op.Kind == storecmd.DeleteRange:
			l.deletesRange = true
		case op.Kind == storecmd.Read || op.Kind == storecmd.Scan || op.Kind == storecmd.Txn || !l.owns(op.Key):
		default:
			l.written[op.Key] = true
			swayed = !l.hasRoom(op) || swayed
		}
	}
	return swayed
}

// hasRoom counts in a write, and reports whether it is sure to fit the quota and its lease.
// If it may not, what came before decides.
func (l *lookahead) hasRoom(op *storecmd.Op) bool {
	if op.Kind == storecmd.Delete {
		return true
	}
	size := max(len(op.Value), storecmd.MaxNumber)
	if op.KeepValue {
		size += len(l.table.get(op.Key).Value) // a trial that is not exact counts it anew
	}
	l.growth += uint64(len(op.Key) + size + storecmd.KeyOverhead)
	if op.Lease != 0 {
		l.leased++
	}
	fitsLease := op.Lease == 0 || l.table.leases.admit(op.Lease, l.leased) != storecmd.LeaseFull
	return fitsLease && !l.passesQuota(l.table.bytes+l.growth)
}
