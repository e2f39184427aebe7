package client

import (
	"slices"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// fetchBytes bounds the values that come with a snapshot, so that a node need not set much
// memory aside for it. Any others are read when they are needed.
const fetchBytes = 16 << 10

var errBehind = fault.New(ErrConflict, "what the transaction has read may have changed, so it will run again")

// A snapshot is the revision that a Tx reads at. It is that of one read-only txn, and so is
// current, which means after every write that had completed, only in that txn's partitions.
// A snapshot of the whole store would be simpler, but one partition that is down would then
// stop every Transact.
type snapshot struct {
	revision   uint64
	probes     []storecmd.Op               // small reads, which together go to all the partitions
	partitions []int                       // those that the Tx needs
	epoch      uint64                      // of the layout that gave them
	fetched    map[string]storecmd.Outcome // the keys that the txn read
}

// reach makes the snapshot current in the partitions of a read that is about to be made. It fails
// with errBehind if that might change what tx has read already.
func (tx *Tx) reach(probe storecmd.Op) error {
	if tx.err != nil { // the snapshot may lack a partition that it lists
		return tx.err
	}
	layout, err := tx.s.via.Layout(tx.ctx)
	if err != nil {
		return err
	}
	if layout.Epoch() != tx.epoch { // they may have gained keys in which the snapshot is not current
		tx.partitions, tx.epoch = nil, layout.Epoch()
	}
	needed, err := (&storecmd.Command{Kind: storecmd.Txn, Ops: []storecmd.Op{probe}}).Partitions(layout.Service)
	needed = slices.DeleteFunc(needed, func(p int) bool { return slices.Contains(tx.partitions, p) })
	if err != nil || len(needed) == 0 {
		return err
	}
	tx.probes, tx.partitions = append(tx.probes, probe), append(tx.partitions, needed...)
	fresh, err := tx.takeSnapshot()
	if err != nil {
		return err
	}
	unchanged := len(tx.ranges) == 0 // a probe cannot tell whether a range is
	for key, e := range tx.reads {
		o, known := fresh.fetched[key]
		unchanged = unchanged && known && o.Meta.Revision == e.Revision
	}
	if !unchanged {
		return errBehind
	}
	tx.snapshot = fresh
	return nil
}

// takeSnapshot returns one that is current in tx's partitions, with the keys that tx has read,
// or as many as a txn can take.
func (tx *Tx) takeSnapshot() (snapshot, error) {
	cmd := storecmd.Command{Kind: storecmd.Txn, Ops: slices.Clone(tx.probes), MaxBytes: fetchBytes}
	for key := range tx.reads {
		cmd.Ops = append(cmd.Ops, storecmd.Op{Kind: storecmd.Read, Key: key})
	}
	cmd.Ops = cmd.Ops[:min(len(cmd.Ops), storecmd.MaxOps)]
	r, err := command.Run(tx.ctx, tx.s.via, &cmd)
	if err == nil && r.Revision == 0 {
		err = topology.Level1.Require(topology.Level2, "Transact")
	}
	fresh := snapshot{r.Revision, tx.probes, tx.partitions, tx.epoch, map[string]storecmd.Outcome{}}
	for _, o := range r.Outcomes {
		if op := cmd.Ops[o.Index]; op.Kind == storecmd.Read {
			fresh.fetched[op.Key] = o
		}
	}
	return fresh, err
}
