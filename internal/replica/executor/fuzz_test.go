package executor

import (
	"bufio"
	"bytes"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

var fuzzKey = Key{Session{ID: [16]byte{1}, Expires: 9}, 3}

func FuzzEnvelope(f *testing.F) {
	request := Request{Session: fuzzKey.Session, Number: 3, Acked: 1, Partitions: []int{0, 2}, Commands: [][]byte{{1}, {}}, ReplyTo: []byte("to")}
	f.Add((&Envelope{Request: request, Ticket: Ticket{1, 2}, Keep: true}).Encode())
	f.Add(Release(7))
	f.Add(routed(3, 1, "put", 0).Encode())
	f.Add(aimAtG)
	f.Add(part(1, 2, "data"))
	f.Add((&Envelope{Request: Request{Partitions: []int{0}, ReadOnly: true}}).Encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		var e, again Envelope
		if e.Decode(b) == nil {
			if err := again.Decode(e.Encode()); err != nil || !bytes.Equal(e.Encode(), again.Encode()) {
				t.Errorf("%+v came back as %+v, %v", e, again, err)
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
	table.insert(record{Key: Key{Session: fuzzKey.Session}, acked: 1})
	table.record(fuzzKey, routing{}, Results{[]byte("result")}, StandardLimits.rules(1))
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
