package client_test

import (
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/mrpd/mrpd/client"
)

const twoPartitions = `
rings:
  - {id: 10, acceptors: [1], storage: memory}
  - {id: 11, acceptors: [1], storage: memory}
  - {id: 12, acceptors: [2], storage: memory}
store:
  strict: %t
  shared_ring: 10
  partitions: [{ring: 11, replicas: [1]}, {ring: 12, replicas: [2]}]
`

func TestRevisionsAndTransactions(t *testing.T) {
	for _, strict := range []bool{false, true} {
		c := open(t, client.Config{Addrs: startDev(t, fmt.Sprintf(twoPartitions, strict)).ClientAddrs()})
		for name, test := range map[string]func(*testing.T, *client.Store, []string){
			"snapshot": testScanIsOneSnapshot, "overdraft": testNobodyOverdraws, "rerun": testTransactRunsAgain,
			"own": testTransactSeesItsOwnWrites, "compacted": testTransactOutlivesHistory, "many": testTransactReadsMoreThanATxnCan,
		} {
			t.Run(fmt.Sprintf("%s/strict=%t", name, strict), func(t *testing.T) {
				test(t, c.Store(), spread(t, c.Service("store"), name+"/"))
			})
		}
	}
}

// put returns the write's revision.
func put(t *testing.T, s *client.Store, key, value string) uint64 {
	t.Helper()
	o, err := s.Do(t.Context(), client.OpPut(key, []byte(value)))
	must(t, err)
	return o.Revision
}

func valueOf(e client.Entry, err error) (string, error) { return string(e.Value), err }

func testScanIsOneSnapshot(t *testing.T, s *client.Store, two []string) {
	ctx, all := t.Context(), client.Range{Prefix: "snapshot/", PageBytes: 1}
	first := put(t, s, two[0], "old")
	second := put(t, s, two[1], "old")
	is(t, client.Entry{Key: two[1], Value: []byte("old"), Version: 1, Revision: second, CreateRevision: second})(s.Read(ctx, two[1]))
	_ = refused(t, client.ErrNotFound)(s.ReadAt(ctx, two[1], first))

	var seen string
	var last uint64
	for e, err := range s.Scan(ctx, all) {
		must(t, err)
		seen += string(e.Value)
		put(t, s, two[0], "new")
		last = put(t, s, two[1], "new")
	}
	is(t, "oldold")(seen, nil)

	must(t, s.Compact(ctx, last))
	all.Revision = second
	is(t, last)(refused(t, client.ErrCompacted)(scanKeys(ctx, s, all)).Oldest, nil)
	_ = refused(t, client.ErrInvalid)(s.ReadAt(ctx, two[0], 1<<63-1))
	_ = refused(t, client.ErrInvalid)(s.ReadAt(ctx, two[0], 1<<63))
	_ = refused(t, client.ErrInvalid)(s.Do(ctx, client.OpDeleteRange(client.Range{Prefix: "snapshot/", Limit: 1})))
	_ = refused(t, client.ErrInvalid)(s.Txn(ctx, client.Txn{Ops: []client.Op{client.OpScan(all)}}))
	_ = refused(t, client.ErrInvalid)(s.Do(ctx, client.OpAdd("snapshot/n", 1), client.IfVersion(1)))
}

// Many callers try to spend the same money, by a condition and by Transact.
func testNobodyOverdraws(t *testing.T, s *client.Store, two []string) {
	ctx, payer, payee := t.Context(), two[0], two[1]
	put(t, s, payer, "100")
	broke := errors.New("no money")
	guarded := func() error {
		_, err := s.Txn(ctx, client.Txn{If: []client.Condition{client.AtLeast(payer, 7)}, Ops: []client.Op{client.OpAdd(payer, -7), client.OpAdd(payee, 7)}})
		return err
	}
	optimistic := func() error {
		_, err := s.Transact(ctx, func(tx *client.Tx) error {
			for key, delta := range map[string]int{payer: -7, payee: 7} {
				e, _ := tx.Read(key) // an absent key holds 0, and Transact reports any other error
				held, _ := strconv.Atoi(string(e.Value))
				if held+delta < 0 {
					return broke
				}
				tx.Put(key, []byte(strconv.Itoa(held+delta)))
			}
			return nil
		})
		return err
	}
	var paid atomic.Int32
	var callers sync.WaitGroup
	for i := range 8 {
		callers.Go(func() {
			transfer := []func() error{guarded, optimistic}[i%2]
			err := transfer()
			for ; err == nil && paid.Add(1) < 100; err = transfer() {
			}
			if !errors.Is(err, client.ErrConflict) && !errors.Is(err, broke) {
				t.Error(err)
			}
		})
	}
	callers.Wait()
	is(t, 14)(int(paid.Load()), nil)
	is(t, "2")(valueOf(s.Read(ctx, payer)))
	is(t, "98")(valueOf(s.Read(ctx, payee)))
}

func testTransactRunsAgain(t *testing.T, s *client.Store, two []string) {
	ctx := t.Context()
	read := func(key string) func(*client.Tx) { return func(tx *client.Tx) { _, _ = tx.Read(key) } }
	scan := func(limit int) func(*client.Tx) {
		return func(tx *client.Tx) { _, _ = tx.Scan(client.Range{Prefix: "rerun/in/", Limit: limit}) }
	}
	for name, c := range map[string]struct {
		look    func(*client.Tx)
		meddle  client.Op
		changed bool
	}{
		"a key is written":          {read("rerun/in/b"), client.OpPut("rerun/in/b", nil), true},
		"a key is deleted":          {read("rerun/in/b"), client.OpDelete("rerun/in/b"), true},
		"an absent key is made":     {read("rerun/in/a"), client.OpPut("rerun/in/a", nil), true},
		"another key is written":    {read("rerun/in/b"), client.OpPut("rerun/in/d", nil), false},
		"a range gains a key":       {scan(0), client.OpPut("rerun/in/c", nil), true},
		"a range loses a key":       {scan(0), client.OpDelete("rerun/in/d"), true},
		"a key of a range changes":  {scan(0), client.OpPut("rerun/in/d", nil), true},
		"a key is beside the range": {scan(0), client.OpPut("rerun/out", nil), false},
		"a key is within the limit": {scan(1), client.OpPut("rerun/in/a", nil), true},
		"a key is past the limit":   {scan(1), client.OpPut("rerun/in/c", nil), false},
	} {
		// The function writes, only reads, or fails. Only a write needs more than a snapshot.
		for ending, end := range []func(*client.Tx) error{
			func(tx *client.Tx) error { tx.Put(two[1], nil); return nil },
			func(*client.Tx) error { return nil },
			func(tx *client.Tx) error { tx.Put("rerun/never", nil); return client.ErrExists },
		} {
			_, err := s.Txn(ctx, client.Txn{Ops: []client.Op{
				client.OpDeleteRange(client.Range{Prefix: "rerun/in/"}), client.OpPut("rerun/in/b", nil), client.OpPut("rerun/in/d", nil),
			}})
			must(t, err)
			runs := 0
			_, err = s.Transact(ctx, func(tx *client.Tx) error {
				read(two[0])(tx)
				c.look(tx)
				runs++
				if runs == 1 {
					_, err := s.Do(ctx, c.meddle)
					must(t, err)
				}
				return end(tx)
			})
			if (runs > 1) != (c.changed && ending == 0) || runs > 2 || (err != nil) != (ending == 2) {
				t.Errorf("%s, ending %d: %d runs, %v", name, ending, runs, err)
			}
		}
	}
	_ = refused(t, client.ErrNotFound)(s.Read(ctx, "rerun/never"))

	// Both keys change between the reads of two partitions. The second read may show
	// neither its new value, which the snapshot lacks, nor its old one, which is stale.
	put(t, s, two[0], "old")
	put(t, s, two[1], "old")
	var seen []string
	_, err := s.Transact(ctx, func(tx *client.Tx) error {
		first, _ := tx.Read(two[0])
		if seen == nil {
			put(t, s, two[0], "new")
			put(t, s, two[1], "new")
		}
		second, err := tx.Read(two[1])
		seen = append(seen, fmt.Sprintf("%s %s %t", first.Value, second.Value, errors.Is(err, client.ErrConflict)))
		return err
	})
	is(t, []string{"old  true", "new new false"})(seen, err)
}

func testTransactSeesItsOwnWrites(t *testing.T, s *client.Store, _ []string) {
	ctx := t.Context()
	for _, key := range []string{"own/a", "own/c", "own/d"} {
		put(t, s, key, "stored")
	}
	revision, err := s.Transact(ctx, func(tx *client.Tx) error {
		value := []byte("mine")
		tx.Put("own/b", value)
		tx.Put("owner", value)
		clear(value)
		tx.Delete("own/a")
		tx.Delete("own/absent")
		is(t, "mine")(valueOf(tx.Read("own/b")))
		_ = refused(t, client.ErrNotFound)(tx.Read("own/a"))
		for limit, want := range []string{"own/b mine,own/c stored,own/d stored,", "own/b mine,", "own/b mine,own/c stored,"} {
			entries, err := tx.Scan(client.Range{Prefix: "own/", Limit: limit, PageBytes: 1})
			var got string
			for _, e := range entries {
				got += fmt.Sprintf("%s %s,", e.Key, e.Value)
			}
			is(t, want)(got, err)
		}
		return nil
	})
	must(t, err)
	is(t, []string{"own/a", "own/c", "own/d"})(scanKeys(ctx, s, client.Range{Prefix: "own/", Revision: revision - 1}))
	is(t, []string{"own/b", "own/c", "own/d"})(scanKeys(ctx, s, client.Range{Prefix: "own/", Revision: revision}))

	// A read that failed dooms the transaction, even if the function passes over the error.
	_ = refused(t, client.ErrInvalid)(s.Transact(ctx, func(tx *client.Tx) error {
		_, _ = tx.Read("")
		tx.Put("own/doomed", nil)
		return nil
	}))
	_ = refused(t, client.ErrNotFound)(s.Read(ctx, "own/doomed"))
}

func testTransactOutlivesHistory(t *testing.T, s *client.Store, two []string) {
	ctx, runs := t.Context(), 0
	var got client.Entry
	_, err := s.Transact(ctx, func(tx *client.Tx) (err error) {
		_, _ = tx.Scan(client.Range{Prefix: "compacted/"})
		runs++
		if runs == 1 {
			must(t, s.Compact(ctx, put(t, s, two[1], "later")))
		}
		got, err = tx.Read(two[1])
		return err
	})
	is(t, "later")(valueOf(got, err))
}

// A run that comes to another partition cannot check so many keys, so it starts again.
func testTransactReadsMoreThanATxnCan(t *testing.T, s *client.Store, two []string) {
	runs := 0
	_, err := s.Transact(t.Context(), func(tx *client.Tx) error {
		runs++
		_, _ = tx.Read(two[0]) // Transact reports any error but ErrNotFound
		for i := range 10_000 {
			tx.AsIfReadAbsent(fmt.Sprint("many/absent/", i))
		}
		_, _ = tx.Read(two[1])
		return nil
	})
	is(t, 2)(runs, err)
}
