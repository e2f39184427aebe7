package replica

import (
	"bufio"
	"bytes"
	"reflect"
	"testing"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
)

var fuzzKey = Key{Session{ID: [16]byte{1}, Expires: 9}, 3}

func FuzzEnvelope(f *testing.F) {
	request := Request{Session: fuzzKey.Session, Number: 3, Acked: 1, Partitions: []int{0, 2}, Commands: [][]byte{{1}, {}}, ReplyTo: []byte("to")}
	f.Add((&Envelope{request, Ticket{1, 2}, true}).Encode())
	f.Add((&Envelope{Request: Request{Partitions: []int{0}, ReadOnly: true}}).Encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		var e, again Envelope
		if e.decode(b) == nil {
			if err := again.decode(e.Encode()); err != nil || !bytes.Equal(e.Encode(), again.Encode()) {
				t.Errorf("%+v came back as %+v, %v", e, again, err)
			}
		}
	})
}

func FuzzMessage(f *testing.F) {
	f.Add((&Message{Service: "store", From: 1, reached: mark{5, 6}, ask: true}).encode())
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
	f.Add(fuzzKey.append(newCall(opFetch, "store", 1)))
	f.Add(appendList(wire.AppendUint(newCall(opPropose, "", 0), 7), [][]byte{{1}}))
	f.Add(append(newCall(opFollow, "log", 0), 1, 'c', 1, 's', 9))
	f.Add(append(newCall(opTransfer, "log", 0), 1))
	f.Fuzz(func(t *testing.T, b []byte) {
		c, err := decodeCall(b)
		if err == nil && (c.partition < 0 || len(c.list) > maxCommands || c.op == opFollow && len(c.list) != 2 || c.op == opTransfer && len(c.list) != 1) {
			t.Errorf("took %+v", c)
		}
	})
}

func FuzzAnswer(f *testing.F) {
	for _, a := range []answer{{results: Results{{1}, {}}}, {err: errExpired}} {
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

func FuzzSessions(f *testing.F) {
	write := func(table *sessions) []byte {
		var b bytes.Buffer
		_ = table.write(&b) // a Buffer does not fail
		return b.Bytes()
	}
	read := func(b []byte) (*sessions, error) {
		table := newSessions()
		return table, table.read(bufio.NewReader(bytes.NewReader(b)), new(bytes.Buffer))
	}
	table := newSessions()
	table.insert(record{Key: Key{Session: fuzzKey.Session}, mark: 1})
	table.record(fuzzKey, Results{[]byte("result")}, standardLimits.rules(1))
	f.Add(write(table))
	table.advance(&paxos.Header{Slot: 1, Level: topology.Level2}, sessionRules{})
	f.Add(write(table))
	f.Fuzz(func(t *testing.T, b []byte) {
		if table, err := read(b); err == nil {
			if again, err := read(write(table)); err != nil || !bytes.Equal(write(table), write(again)) {
				t.Errorf("the table did not come back: %v", err)
			}
		}
	})
}
