package main

import (
	"encoding/json"
	"io"
	"maps"

	"github.com/mrpd/mrpd/services"
)

// A transfer is the ledger's one command. Every partition that it names gets the same
// bytes, and books the side that it owns.
type transfer struct {
	From, To string
	Amount   int32
}

// sales is where money comes from, and the only account that may go below zero.
const sales = "sales"

const noFunds = "the account has too little"

// A ledger is one replica of one partition. mrpd replicates it, runs each command once,
// checkpoints it and recovers it.
type ledger struct {
	partition services.Partition
	books
}

// books are the whole state.
type books struct {
	balances balances
	staged   balances // accounts on their way here: see mover.go
}

var _ services.Voter = (*ledger)(nil)

type balances map[string]int64

func newLedger(p services.Partition) (services.StateMachine, error) {
	return &ledger{partition: p, books: books{balances: balances{}}}, nil
}

// Apply runs a transfer within one partition. It returns an empty result, or why it refused.
// An error would mean that the replica is broken.
func (l *ledger) Apply(command []byte) ([]byte, error) {
	if t := parse(command); !l.owns(t.From) || !l.owns(t.To) {
		return []byte("a transfer between partitions needs feature level 2"), nil
	}
	return l.ApplyVotes(command, [][]byte{l.objection(command)})
}

// VoteSize has every transfer between partitions voted on, since only one sees the payer's
// balance. No objection is longer than this.
func (l *ledger) VoteSize([]byte) int { return 64 }

// Vote gives this partition's objection to the next transfer, if it has one.
func (l *ledger) Vote(commands [][]byte) ([][]byte, error) {
	return [][]byte{l.objection(commands[0])}, nil
}

func (l *ledger) objection(command []byte) []byte {
	switch t := parse(command); {
	case t.Amount <= 0:
		return []byte("a transfer needs an amount above zero")
	case l.owns(t.From) && t.From != sales && l.balances[t.From] < int64(t.Amount):
		return []byte(noFunds)
	}
	return nil
}

// ApplyVotes books the transfer unless some partition objects. All get the same votes.
func (l *ledger) ApplyVotes(command []byte, votes [][]byte) ([]byte, error) {
	for _, objection := range votes {
		if len(objection) > 0 {
			return objection, nil
		}
	}
	t := parse(command)
	l.book(t.From, -int64(t.Amount))
	l.book(t.To, int64(t.Amount))
	return nil, nil
}

// parse returns a transfer of nothing for a command that it cannot read.
func parse(command []byte) (t transfer) {
	if json.Unmarshal(command, &t) != nil {
		return transfer{}
	}
	return t
}

func (l *ledger) owns(account string) bool { return l.partition.Of(account) == l.partition.Index }

func (l *ledger) book(account string, amount int64) {
	if l.owns(account) {
		l.balances[account] += amount
	}
}

// Query returns the partition's balances.
func (l *ledger) Query([]byte) ([]byte, error) { return json.Marshal(l.balances) }

// Snapshot copies the books. A large state would copy on write instead.
func (l *ledger) Snapshot() (services.Snapshot, error) {
	return books{maps.Clone(l.balances), maps.Clone(l.staged)}, nil
}

func (l *ledger) Restore(r io.Reader) error {
	if r == nil {
		return nil
	}
	saved := json.NewDecoder(r)
	if err := saved.Decode(&l.balances); err != nil || !saved.More() {
		return err
	}
	return saved.Decode(&l.staged)
}

func (l *ledger) Close() error { return nil }

// Save gives equal bytes for equal states, as it must, because JSON sorts a map's keys.
func (b books) Save(w io.Writer) ([]services.File, error) {
	saved := json.NewEncoder(w)
	if err := saved.Encode(b.balances); err != nil || len(b.staged) == 0 {
		return nil, err
	}
	return nil, saved.Encode(b.staged)
}

func (books) Release() {}
