package main

import (
	"encoding/json"
	"io"
	"maps"

	"github.com/mrpd/mrpd/services"
)

// A transfer is the ledger's one command. Every partition that it names gets the same
// bytes, and books the side that it owns. None can see another's balances, so the
// choice to run it must rest on the command alone: an account may go below zero.
type transfer struct {
	From, To string
	Amount   int32
}

// A ledger is one replica of one partition. mrpd replicates it, runs each command once,
// checkpoints it and recovers it.
type ledger struct {
	partition services.Partition
	balances  balances
}

type balances map[string]int64

func newLedger(p services.Partition) (services.StateMachine, error) {
	return &ledger{partition: p, balances: balances{}}, nil
}

// Apply returns an empty result, or what is wrong with the command. An error would mean
// that the replica is broken.
func (l *ledger) Apply(command []byte) ([]byte, error) {
	var t transfer
	if valid := json.Unmarshal(command, &t) == nil && t.Amount > 0; !valid {
		return []byte("a transfer needs an amount above zero"), nil
	}
	l.book(t.From, -int64(t.Amount))
	l.book(t.To, int64(t.Amount))
	return nil, nil
}

func (l *ledger) book(account string, amount int64) {
	if l.partition.Of(account) == l.partition.Index {
		l.balances[account] += amount
	}
}

// Query returns the partition's balances.
func (l *ledger) Query([]byte) ([]byte, error) { return json.Marshal(l.balances) }

// Snapshot copies the balances. A large state would copy on write instead.
func (l *ledger) Snapshot() (services.Snapshot, error) { return maps.Clone(l.balances), nil }

func (l *ledger) Restore(r io.Reader) error {
	if r == nil {
		return nil
	}
	return json.NewDecoder(r).Decode(&l.balances)
}

func (l *ledger) Close() error { return nil }

// Save gives equal bytes for equal states, as it must, because JSON sorts a map's keys.
func (b balances) Save(w io.Writer) ([]services.File, error) {
	return nil, json.NewEncoder(w).Encode(b)
}

func (balances) Release() {}
