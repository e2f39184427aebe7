package main

import (
	"encoding/json"
	"maps"

	"github.com/mrpd/mrpd/services"
)

// These methods let the ledger's partitions change while it runs. This is the simplest way: it
// copies nothing until the source has stopped, and then all at once. That suits a ledger whose
// moving accounts fit one message. A larger one would page through them, by the cursor.
var _ services.Mover = (*ledger)(nil)

func (l *ledger) encode(keys services.Keys) ([]byte, error) {
	moving := maps.Clone(l.balances)
	maps.DeleteFunc(moving, func(account string, _ int64) bool { return !keys.Has(account) })
	return json.Marshal(moving)
}

// Measure names no key to split at, so a range of accounts moves in one step.
func (l *ledger) Measure(keys services.Keys, _ int64) (int64, string, error) {
	data, err := l.encode(keys)
	return int64(len(data)), "", err
}

func (l *ledger) Export(keys services.Keys, _ []byte, _ int, final bool) (services.Part, error) {
	if !final {
		return services.Part{Data: []byte("{}"), CaughtUp: true}, nil
	}
	data, err := l.encode(keys)
	return services.Part{Data: data, CaughtUp: true}, err
}

// Import replaces what is staged, since the source may have gone on after an earlier final part.
func (l *ledger) Import(_ services.Keys, part []byte) (refusal string, _ error) {
	var accounts balances
	if err := json.Unmarshal(part, &accounts); err != nil {
		return "the accounts cannot be read: " + err.Error(), nil
	}
	l.staged = accounts
	return "", nil
}

func (l *ledger) Adopt(services.Keys) error {
	maps.Copy(l.balances, l.staged)
	return l.Discard()
}

func (l *ledger) Discard() error {
	l.staged = nil
	return nil
}

func (l *ledger) Forget(keys services.Keys) error {
	maps.DeleteFunc(l.balances, func(account string, _ int64) bool { return keys.Has(account) })
	return nil
}
