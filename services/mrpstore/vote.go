package mrpstore

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// A vote is what one partition, or all together, make of a txn and of each txn within it,
// in the order of EachOp.
type vote []judgement

type judgement struct {
	txn        *storecmd.Command
	verdicts   []verdict    // one for each condition
	objections [2]objection // to Ops, and to Else
}

// A verdict is what the keys under a condition say to it. Of several, the highest counts.
// Its number is part of the format.
type verdict uint8

const (
	unseen verdict = iota // there is no such key here, so it counts as absent unless another partition has one
	holds
	fails
	notNumber
	endsInNewline
)

// An objection is why a branch must not run. The zero one is none.
type objection struct {
	status storecmd.Status
	index  int // of the operation, or the length of the list if they are too much together
}

// raise keeps the first of two objections, so that the order of the votes does not matter.
func (o *objection) raise(other objection) {
	sooner := cmp.Or(cmp.Compare(other.index, o.index), cmp.Compare(other.status, o.status)) < 0
	if other.status != storecmd.OK && (o.status == storecmd.OK || sooner) {
		*o = other
	}
}

// newVote returns that of a partition which has none of the keys.
func newVote(c *storecmd.Command) vote {
	v := vote{{txn: c, verdicts: make([]verdict, len(c.Conditions))}}
	for op := range c.EachOp {
		if op.Kind == storecmd.Txn {
			v = append(v, judgement{txn: op.Txn, verdicts: make([]verdict, len(op.Txn.Conditions))})
		}
	}
	return v
}

func (v vote) of(txn *storecmd.Command) *judgement {
	return &v[slices.IndexFunc(v, func(j judgement) bool { return j.txn == txn })]
}

// branch returns OK if all the conditions hold. Otherwise it returns the index of the first
// that does not, with Conflict if that is false, or why it cannot be judged.
func (j *judgement) branch() (storecmd.Status, int) {
	for i, v := range j.verdicts {
		if v == unseen {
			v = test(&j.txn.Conditions[i], &storecmd.Entry{})
		}
		if v != holds {
			return [...]storecmd.Status{fails: storecmd.Conflict, notNumber: storecmd.NotNumber, endsInNewline: storecmd.Newline}[v], i
		}
	}
	return storecmd.OK, 0
}

// refusal returns the result of a txn that must not run, or else the zero Result. Only the
// branches that would run count.
func (v vote) refusal(txn *storecmd.Command) storecmd.Result {
	j := v.of(txn)
	status, failed := j.branch()
	objection := j.objections[0]
	if status == storecmd.Conflict {
		objection = j.objections[1]
	} else if status != storecmd.OK {
		return storecmd.Result{Status: status, Failed: failed, Key: subject(&txn.Conditions[failed])}
	}
	ops := txn.Branch(status)
	for i := range ops {
		if objection.status != storecmd.OK && objection.index == i {
			return storecmd.Result{Status: objection.status, Failed: i, Key: ops[i].Key}
		}
		if ops[i].Kind != storecmd.Txn {
			continue
		}
		if r := v.refusal(ops[i].Txn); r.Status != storecmd.OK {
			return r
		}
	}
	return storecmd.Result{Status: objection.status}
}

// subject returns a condition's key, or a name for its range.
func subject(cond *storecmd.Condition) string {
	if cond.Range != nil {
		return cond.Range.Span().From + "…"
	}
	return cond.Key
}

const voteFormat = 1

// encode returns the vote's bytes. The command gives the lengths.
//
//	format (one byte, 1) | for each txn: verdicts | 2 × (status | index)
func (v vote) encode() []byte {
	b := append(make([]byte, 0, 16), voteFormat)
	for _, j := range v {
		for _, verdict := range j.verdicts {
			b = append(b, byte(verdict))
		}
		for _, o := range j.objections {
			b = wire.AppendUint(wire.AppendUint(b, o.status), o.index)
		}
	}
	return b
}

// maxSize bounds what encode returns, whatever the vote says.
func (v vote) maxSize() int {
	const objectionBytes = 3 // a status, and an index of at most storecmd.MaxOps
	size := 1
	for _, j := range v {
		size += len(j.verdicts) + len(j.objections)*objectionBytes
	}
	return size
}

// tally adds up the partitions' votes on a txn.
func tally(c *storecmd.Command, votes [][]byte) (vote, error) {
	all := newVote(c)
	for _, b := range votes {
		if err := wire.CheckFormat(b, "vote", voteFormat); err != nil {
			return nil, err
		}
		r := wire.NewReader(b[1:])
		for i := range all {
			all[i].add(r)
		}
		if err := r.Close(); err != nil {
			return nil, fmt.Errorf("a vote does not match its command: %w", err)
		}
	}
	return all, nil
}

func (j *judgement) add(r *wire.Reader) {
	for i := range j.verdicts {
		j.verdicts[i] = max(j.verdicts[i], verdict(r.Uint8()))
		if j.verdicts[i] > endsInNewline {
			r.Fail("unknown verdict %d", j.verdicts[i])
		}
	}
	for i := range j.objections {
		o := objection{storecmd.Status(r.Uint8()), int(r.Uint32())}
		if o.status == storecmd.Conflict || o.status > storecmd.LeaseFull {
			r.Fail("%v is no objection", o.status)
		}
		j.objections[i].raise(o)
	}
}
