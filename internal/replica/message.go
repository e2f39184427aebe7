package replica

import (
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// A Message is from a replica: its report, or else its signal to another partition's
// barrier. Any may be lost, repeated or late.
//
//	format (1) | service | from partition | 0 | report
//	format (1) | service | from partition | 1 | to partition | slot | seq | ask
type Message struct {
	Service string
	From    int
	To      int              // the partition whose replicas it is for; From in a report
	Report  *recovery.Report // also for the acceptors of the sender's rings
	reached executor.Place
	ask     bool // the sender wants a signal in return
}

const messageFormat = 1

// An Outgoing is an encoded Message for a node, which may be the sender's own.
type Outgoing struct {
	To      topology.NodeID
	Payload []byte
}

func (m *Message) encode() []byte {
	b := wire.AppendUint(wire.AppendBytes(append(make([]byte, 0, 48), messageFormat), m.Service), m.From)
	if b = wire.AppendBool(b, m.Report == nil); m.Report != nil {
		return m.Report.Append(b)
	}
	return wire.AppendBool(wire.AppendUint(wire.AppendUint(wire.AppendUint(b, m.To), m.reached.Slot), m.reached.Seq), m.ask)
}

// DecodeMessage decodes an Outgoing's payload.
func DecodeMessage(payload []byte) (Message, error) {
	r := wire.NewReader(payload)
	if err := executor.ReadFormat(r, "a replica's message", messageFormat); err != nil {
		return Message{}, err
	}
	m := Message{Service: string(r.Bytes()), From: executor.ReadPartition(r)}
	if signal := r.Bool(); signal {
		m.To, m.reached, m.ask = executor.ReadPartition(r), executor.Place{Slot: merge.Slot(r.Uint()), Seq: r.Uint()}, r.Bool()
	} else {
		m.To, m.Report = m.From, new(recovery.ReadReport(r))
	}
	return m, r.Close()
}
