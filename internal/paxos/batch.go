package paxos

import (
	"iter"

	"github.com/mrpd/mrpd/internal/base/wire"
)

// A RunKind says what a run asks of the ring.
type RunKind uint8

// The kinds of run.
const (
	// Deliver delivers Messages. If Name is set, it is the sender and Number is
	// the sender's number for the first message.
	Deliver RunKind = iota
	// Acknowledge moves the subscriber Name to the cursor Messages[0], unless
	// its cursor sorts higher already. It has consumed the slots through Number.
	// It is OutOfOrder if the cursor predates a rewind, as are Release and Advance.
	Acknowledge
	// Unsubscribe forgets the subscriber Name.
	Unsubscribe
	// reconfigure makes the nodes in Messages[0] the voters, for revision Number
	// of the topology. Only a coordinator makes one, in an entry of its own.
	reconfigure
	// Hold makes the subscriber Name, if it is new, one that has consumed what
	// precedes this batch. It raises the subscriber's Held to Number.
	Hold
	// Release forgets the subscriber Name, unless its Held is above Number. Once the
	// subscriber has been rewound, Messages[0] is the cursor that lets it go.
	Release
	// Replan gives the subscription Name the plan Messages[0], if its Version is
	// Number, and is OutOfOrder otherwise. An empty plan deletes it. A new
	// subscription gets the cursor Messages[1].
	Replan
	// Advance is Acknowledge for the subscription Name, if there is one.
	Advance
	runKinds
)

// A Run is one request to a ring. A batch is a series of runs:
//
//	kind | name | number | count | length | count × (length | message)
//
// The first length covers the messages, so a run can be passed over unread.
type Run struct {
	Kind     RunKind
	Name     string
	Number   uint64
	Messages [][]byte
	// Commands counts the commands of a service in the Messages. A batch has revisions for
	// only merge.BatchCommands of them. It is not encoded.
	Commands int
	// Answered says that its sender is told nothing before a replica has run it. It is not encoded.
	Answered bool
}

// size is an upper bound on the run's encoded length.
func (r *Run) size() int {
	n := 32 + len(r.Name)
	for _, m := range r.Messages {
		n += 4 + len(m)
	}
	return n
}

func (r *Run) append(b []byte) []byte {
	length := 0
	for _, m := range r.Messages {
		length += 1 + len(m)
		for n := len(m); n >= 0x80; n >>= 7 {
			length++
		}
	}
	b = wire.AppendBytes(wire.AppendUint(b, r.Kind), r.Name)
	b = wire.AppendUint(wire.AppendUint(wire.AppendUint(b, r.Number), len(r.Messages)), length)
	for _, m := range r.Messages {
		b = wire.AppendBytes(b, m)
	}
	return b
}

// A packedRun is a Run whose messages are still encoded.
type packedRun struct {
	kind     RunKind
	name     []byte
	number   uint64
	count    uint64
	messages []byte
}

func readRun(r *wire.Reader) packedRun {
	run := packedRun{RunKind(r.Uint8()), r.Bytes(), r.Uint(), r.Uint(), r.Bytes()}
	if run.kind >= runKinds || run.count > uint64(len(run.messages)) {
		r.Fail("run of kind %d with %d messages in %d bytes", run.kind, run.count, len(run.messages))
	}
	return run
}

// runs yields the runs of a batch, up to the first malformed one.
func runs(body []byte) iter.Seq2[int, packedRun] {
	return func(yield func(int, packedRun) bool) {
		r := wire.NewReader(body)
		for i := 0; r.Len() > 0; i++ {
			if run := readRun(r); r.Err() != nil || !yield(i, run) {
				return
			}
		}
	}
}

// Messages yields the messages that e delivers, with their seqs.
func (e *Entry) Messages() iter.Seq2[uint64, []byte] {
	return func(yield func(uint64, []byte) bool) {
		for i, run := range runs(e.Body) {
			if run.kind != Deliver || e.Verdicts[i].Outcome != Ordered {
				continue
			}
			r := wire.NewReader(run.messages)
			for n := range run.count {
				if !yield(e.Verdicts[i].Seq+n, r.Bytes()) {
					return
				}
			}
		}
	}
}

// HasMessages reports whether the entry delivers any.
func (h *Header) HasMessages() bool { return h.DataSlot == h.Slot }

// Complete reports whether e's body is here and has a run for each verdict.
func (e *Entry) Complete() bool {
	n := 0
	for range runs(e.Body) {
		n++
	}
	return n == len(e.Verdicts)
}
