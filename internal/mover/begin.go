package mover

import (
	"fmt"

	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
)

// begin starts the next move. A transfer that cannot begin leaves its place to the others.
func (m *Mover) begin(c Cluster, t *ownership.Table) error {
	due := t.Map.Transfers(t.Goal)
	transfer := due[m.skipped%len(due)]
	destination, err := m.ask(c, t, transfer.Destination, replica.MoveQuestion{}, c.Now()+m.Call)
	if err == nil {
		err = checkSaved(t, transfer.Destination, &destination)
	}
	if err == nil {
		transfer, m.expected, err = m.shorten(c, t, transfer)
	}
	if err != nil {
		m.skipped++
		return err
	}
	return m.order(c, &ownership.Step{Kind: ownership.Begin, Serial: t.Serial, Transfer: transfer})
}

// checkSaved holds keys back from a new partition that still depends on its seed, since its
// parent drops that at the switch.
func checkSaved(t *ownership.Table, partition int, a *replica.MoveAnswer) error {
	if t.Member(partition).Newborn && !a.Saved {
		return fmt.Errorf("partition %d is new, and a majority of its replicas have no checkpoint yet", partition)
	}
	return nil
}

// shorten returns as much of the start of a transfer as one move may take, and about its size.
func (m *Mover) shorten(c Cluster, t *ownership.Table, transfer ownership.Transfer) (_ ownership.Transfer, bytes int64, _ error) {
	if t.Map.Hashed() {
		transfer.Part = t.Map.Shorten(transfer.Part, m.MoveShare)
	}
	a, err := m.ask(c, t, transfer.Source, replica.MoveQuestion{Kind: replica.Measure, Transfer: transfer, Limit: m.MoveBytes}, c.Now()+m.Call)
	splitsWithin := a.Split > transfer.From && (transfer.To == "" || a.Split < transfer.To)
	switch {
	case err != nil || a.Bytes <= m.MoveBytes:
	case t.Map.Hashed():
		transfer.Part = t.Map.Shorten(transfer.Part, t.Map.ShareOf(transfer.Part)*float64(m.MoveBytes)/float64(a.Bytes))
	case splitsWithin:
		transfer.To = a.Split
	}
	return transfer, min(a.Bytes, m.MoveBytes), err
}
