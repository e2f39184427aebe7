package main

import (
	"bytes"
	"maps"
	"testing"

	"github.com/mrpd/mrpd/services"
)

func TestAccountsMove(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	source := &ledger{books: books{balances: balances{"cash": 1, "rent": 2}}}
	destination := &ledger{books: books{balances: balances{"tax": 3}}}
	keys := services.Keys{Has: func(account string) bool { return account >= "m" }}
	for _, final := range []bool{false, true, false, true} { // the source goes on after its first stop
		source.balances["rent"]++
		part, err := source.Export(keys, nil, 1<<10, final)
		check(err)
		if refusal, err := destination.Import(keys, part.Data); refusal != "" || err != nil || !part.CaughtUp {
			t.Fatalf("%+v: %q, %v", part, refusal, err)
		}
	}
	var saved bytes.Buffer
	snapshot, err := destination.Snapshot()
	check(err)
	_, err = snapshot.Save(&saved)
	check(err)
	destination = &ledger{}
	check(destination.Restore(&saved))
	if seen, _ := destination.Query(nil); string(seen) != `{"tax":3}` {
		t.Errorf("before the switch a query sees %s", seen)
	}
	check(destination.Adopt(keys))
	check(source.Forget(keys))
	if !maps.Equal(source.balances, balances{"cash": 1}) || !maps.Equal(destination.balances, balances{"rent": 6, "tax": 3}) || destination.staged != nil {
		t.Errorf("the source has %v, and the destination %v", source.books, destination.books)
	}
}
