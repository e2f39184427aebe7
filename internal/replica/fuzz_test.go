package replica

import (
	"reflect"
	"testing"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/recovery"
	"github.com/mrpd/mrpd/internal/replica/executor"
)

var fuzzKey = Key{Session: Session{ID: [16]byte{1}, Expires: 9}, Number: 3}

func FuzzMessage(f *testing.F) {
	f.Add((&Message{Service: "store", From: 1, reached: executor.Place{Slot: 5, Seq: 6}, ask: true}).encode())
	f.Add((&Message{Service: "store", To: 1, votes: &votesMessage{want: executor.Want{Slot: 5}, sheets: []executor.Sheet{{Slot: 4}}}}).encode())
	f.Add((&Message{Service: "log", Report: &recovery.Report{Earlier: []recovery.Checkpoint{{Bytes: 1}}}}).encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		if m, err := DecodeMessage(b); err == nil {
			if again, err := DecodeMessage(m.encode()); err != nil || !reflect.DeepEqual(m, again) {
				t.Errorf("%+v came back as %+v, %v", m, again, err)
			}
		}
	})
}

func FuzzCall(f *testing.F) {
	f.Add(fuzzKey.Append(newCall(opFetch, "store", 1)))
	f.Add(executor.AppendList(wire.AppendUint(newCall(opPropose, "", 0), 7), [][]byte{{1}}))
	f.Add(append(newCall(opFollow, "log", 0), 1, 'c', 1, 's', 9))
	f.Add(append(newCall(opTransfer, "log", 0), 1))
	f.Add((&MoveQuestion{Kind: Export, Ring: 11, Limit: 9, Cursor: []byte{1}}).append(newCall(opMove, "store", 1)))
	f.Fuzz(func(t *testing.T, b []byte) {
		c, err := decodeCall(b)
		if err == nil && (c.partition < 0 || len(c.list) > executor.MaxCommands || c.op == opFollow && len(c.list) != 2 || c.op == opTransfer && len(c.list) != 1) {
			t.Errorf("took %+v", c)
		}
	})
}

func FuzzAnswer(f *testing.F) {
	for _, a := range []answer{{results: Results{{1}, {}}}, {err: errForeign}} {
		b, _ := a.encode()
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		a := decodeAnswer(b)
		if b, err := a.encode(); err == nil {
			if again := decodeAnswer(b); again.failure != nil || (again.err == nil) != (a.err == nil) || len(again.results) != len(a.results) {
				t.Errorf("%+v came back as %+v", a, again)
			}
		}
	})
}
