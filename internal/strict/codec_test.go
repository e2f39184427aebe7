package strict

import (
	"reflect"
	"testing"

	"github.com/mrpd/mrpd/internal/paxos"
)

func TestANoteIsDecodedWholeOrNotAtAll(t *testing.T) {
	note := Note{
		Questions: []Question{{7, paxos.Ask{Slot: 1 << 50, Jump: 9}, true}, {Ring: 8}},
		Promises:  []Promise{{1 << 30, 1 << 51, true}},
	}
	b := note.Encode()
	if got, err := Decode(b); err != nil || !reflect.DeepEqual(got, note) {
		t.Fatalf("got %+v, %v", got, err)
	}
	for n := range b {
		if _, err := Decode(b[:n]); err == nil {
			t.Errorf("%d of its %d bytes pass for a note", n, len(b))
		}
	}
}
