package replica

import (
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

// A Message is from a replica: its report, its signal to another partition's barrier, or its
// part in an exchange of votes. Any may be lost, repeated or late.
//
//	format (1) | service | from partition | 0 | report
//	format (1) | service | from partition | 1 | to partition | slot | seq | ask
//	format (2) | service | from partition | to partition | votes
type Message struct {
	Service string
	From    int
	To      int              // the partition whose replicas it is for; From in a report
	Report  *recovery.Report // also for the acceptors of the sender's rings
	reached executor.Place
	ask     bool // the sender wants a signal in return
	votes   *votesMessage
}

const (
	messageFormat = 1
	votesFormat   = 2 // only a batch at feature level 2 leads to one
)

// An Outgoing is an encoded Message for a node, which may be the sender's own.
type Outgoing struct {
	To      topology.NodeID
	Payload []byte
}

func (m *Message) encode() []byte {
	b := wire.AppendUint(wire.AppendBytes(append(make([]byte, 0, 48), messageFormat), m.Service), m.From)
	if m.votes != nil {
		b[0] = votesFormat
		return m.votes.append(wire.AppendUint(b, m.To))
	}
	if b = wire.AppendBool(b, m.Report == nil); m.Report != nil {
		return m.Report.Append(b)
	}
	return wire.AppendBool(wire.AppendUint(wire.AppendUint(wire.AppendUint(b, m.To), m.reached.Slot), m.reached.Seq), m.ask)
}

// DecodeMessage decodes an Outgoing's payload.
func DecodeMessage(payload []byte) (Message, error) {
	r := wire.NewReader(payload)
	if err := executor.ReadFormat(r, "a replica's message", votesFormat); err != nil {
		return Message{}, err
	}
	m := Message{Service: string(r.Bytes()), From: executor.ReadPartition(r)}
	if payload[0] == votesFormat {
		m.To, m.votes = executor.ReadPartition(r), readVotesMessage(r)
	} else if signal := r.Bool(); signal {
		m.To, m.reached, m.ask = executor.ReadPartition(r), executor.Place{Slot: merge.Slot(r.Uint()), Seq: r.Uint()}, r.Bool()
	} else {
		m.To, m.Report = m.From, new(recovery.ReadReport(r))
	}
	return m, r.Close()
}

// A votesMessage gives votes, or asks for them.
//
//	own history | shared history | released | slot | command | doubt | more | n | n × sheet
type votesMessage struct {
	histories recovery.Histories // the sender's
	released  merge.Slot         // the sender's
	want      executor.Want
	more      bool // the sheets answer a Want only in part
	sheets    []executor.Sheet
}

func (v *votesMessage) append(b []byte) []byte {
	b = wire.AppendUints(wire.AppendUints(b, v.histories.Own, v.histories.Shared), v.released, v.want.Slot)
	b = wire.AppendBool(wire.AppendUint(wire.AppendUint(b, v.want.Command), v.want.Doubt), v.more)
	return appendSheets(b, v.sheets)
}

func readVotesMessage(r *wire.Reader) *votesMessage {
	return &votesMessage{
		readHistories(r), merge.Slot(r.Uint()),
		executor.Want{Slot: merge.Slot(r.Uint()), Command: int(r.Uint()), Doubt: paxos.Ballot(r.Uint())},
		r.Bool(), wire.List(r, executor.ReadSheet),
	}
}

func appendSheets(b []byte, sheets []executor.Sheet) []byte {
	b = wire.AppendUint(b, len(sheets))
	for _, s := range sheets {
		b = s.Append(b)
	}
	return b
}

func readHistories(r *wire.Reader) recovery.Histories {
	return recovery.Histories{Own: paxos.Ballot(r.Uint()), Shared: paxos.Ballot(r.Uint())}
}
