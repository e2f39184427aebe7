package sim

import (
	"encoding/binary"
	"errors"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/subscription"
)

const rewoundName = "rewound"

// rewound is a second subscriber of the home. One caller rewinds it, while a reader goes on
// acknowledging until it is refused. Either may be cut short, and its run be ordered late.
type rewound struct {
	world    *World
	begun    uint64                // rewinds that have been asked for
	done     uint64                // the last that was completed
	furthest map[uint64]merge.Slot // of the cursors ever sent, by their rewinds

	rewinds uint64 // these two are the reader's
	through merge.Slot
}

func newRewound(w *World) *rewound { return &rewound{world: w, furthest: map[uint64]merge.Slot{}} }

func (r *rewound) send(by *caller, rewinds uint64, through merge.Slot) error {
	cursor := []byte{1}
	if rewinds > 0 {
		cursor = binary.BigEndian.AppendUint64([]byte{paxos.RewoundCursor}, rewinds)
	}
	cursor = binary.BigEndian.AppendUint64(append(cursor, make([]byte, 16)...), uint64(through))
	r.furthest[rewinds] = max(r.furthest[rewinds], through)
	run := paxos.Run{Kind: paxos.Acknowledge, Name: rewoundName, Number: uint64(through), Messages: [][]byte{cursor}}
	return by.Submit(subscription.Request{Ring: homeRing, Run: run})
}

// check returns the subscriber after a sync, and checks that no rewind has been undone.
func (r *rewound) check(by *caller) (paxos.Subscriber, error) {
	done := r.done
	if err := by.Sync(homeRing); err != nil {
		return paxos.Subscriber{}, err
	}
	record := by.Record(homeRing, rewoundName)
	sub, rewinds := record.Subscriber, paxos.Rewinds(record.Subscriber.Cursor)
	if rewinds < done || sub.Through > r.furthest[rewinds] {
		r.world.Failf("after rewind %d, the subscriber has %d rewinds and is through slot %d; its readers got to %v", done, rewinds, sub.Through, r.furthest)
	}
	return sub, nil
}

func (r *rewound) rewind(by *caller) error {
	r.begun++
	if err := r.send(by, r.begun, 0); err != nil {
		return err
	}
	r.done = r.begun
	_, err := r.check(by)
	return err
}

func (r *rewound) acknowledge(by *caller) error {
	r.through++
	err := r.send(by, r.rewinds, r.through)
	if _, refused := errors.AsType[*fault.OutOfOrder](err); err != nil && !refused {
		return err
	} else if refused {
		r.world.Count("acknowledgement predates a rewind")
	}
	sub, checkErr := r.check(by)
	if err != nil && checkErr == nil {
		r.rewinds, r.through = paxos.Rewinds(sub.Cursor), sub.Through
	}
	return checkErr
}
