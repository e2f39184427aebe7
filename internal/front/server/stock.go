package server

import (
	"fmt"

	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/thrift/mrpd"
)

// Thrift's libraries refuse a frame above 16,384,000 bytes unless they are told otherwise.
// So a reply is larger only if its request asks for that, or for one value that is. Pages
// are far below it by default, and these bounds hold the other replies to it.
const (
	// stockFrame leaves room for what a reply has besides its lists.
	stockFrame = 16_384_000 - 24_000
	// outcomeBytes bounds the fields of a TxnOutcome, with an add's sum, and entryFields those of a StoreEntry.
	outcomeBytes = 59 + storecmd.MaxNumber
	entryFields  = 59

	// statusSubscriberBytes bounds the subscribers in a status, the one part of it that
	// clients can make grow. subscriberOverhead is more than the fields of each.
	statusSubscriberBytes = 8 << 20
	subscriberOverhead    = 128
)

// defaultTxnBytes bounds what a list of operations reads, so that its outcomes fit a frame.
// The bound goes into the command, since a replica's own default is part of the format.
func defaultTxnBytes(ops []storecmd.Op) uint32 {
	room, growth := stockFrame-len(ops)*outcomeBytes, 1
	for i := range ops {
		if ops[i].Kind == storecmd.Scan {
			// It may return a next key, and the smallest entries take so many times what they count for.
			room, growth = room-storecmd.MaxKey, entryFields/storecmd.EntryOverhead+1
		}
	}
	return uint32(max(room/growth, storecmd.MaxKey))
}

func subscriberBytes(s *mrpd.SubscriberStatus) int {
	return subscriberOverhead + len(s.Name) + len(s.Cursor)
}

// holdSubscribers accounts for a status's subscribers as a reply, and reports whether there
// is room. The rest of a status is not counted, so that an overloaded node still gives one.
func (k *call) holdSubscribers(status *mrpd.StatusResponse) bool {
	size := 0
	for _, ring := range status.Rings {
		for _, s := range ring.Subscribers {
			size += subscriberBytes(s)
		}
	}
	return k.hold(size)
}

// limitSubscribers leaves out those beyond statusSubscriberBytes, and says so.
func limitSubscribers(status *mrpd.StatusResponse) {
	room, omitted := statusSubscriberBytes, 0
	for _, ring := range status.Rings {
		for i, s := range ring.Subscribers {
			room -= subscriberBytes(s)
			if room < 0 {
				omitted += len(ring.Subscribers) - i
				ring.Subscribers = ring.Subscribers[:i]
				break
			}
		}
	}
	if omitted > 0 {
		status.Problems = append(status.Problems, fmt.Sprintf("this status leaves out %d subscribers, for its size; set every_subscriber to get them", omitted))
	}
}
