package ring

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/mrpd/mrpd/internal/paxos"
)

func samplePage() Page {
	return Page{Through: 90, Fork: paxos.Fork{History: 4, First: 5}, Entries: []paxos.Entry{{
		Header:   paxos.Header{Instance: 7, Slot: 88, DataSlot: 88, Seq: 12},
		Verdicts: []paxos.Verdict{{Seq: 12}},
		Body:     []byte("\x00\x00\x00\x01\x03\x02hi"), // one run of one message
	}}}
}

func TestAPageIsDecodedWholeOrNotAtAll(t *testing.T) {
	page := samplePage()
	b := page.encode()
	if got, err := decodePage(b); err != nil || !reflect.DeepEqual(got, page) {
		t.Fatalf("got %+v, %v", got, err)
	}
	for n := range b {
		if _, err := decodePage(b[:n]); err == nil {
			t.Errorf("%d of %d bytes passed for a page", n, len(b))
		}
	}
	page.Entries[0].Verdicts = nil
	if _, err := decodePage(page.encode()); err == nil {
		t.Error("a run with no verdict passed")
	}
}

func FuzzPage(f *testing.F) {
	for _, page := range []Page{samplePage(), {Trimmed: 9}} {
		f.Add(page.encode())
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		page, err := decodePage(b)
		if err != nil {
			return
		}
		for _, e := range page.Entries {
			size := 0
			for _, m := range e.Messages() {
				size += 1 + len(m)
			}
			if size > 2*len(e.Body) {
				t.Fatalf("a body of %d bytes holds messages of %d", len(e.Body), size)
			}
		}
		if again, err := decodePage(page.encode()); err != nil || !bytes.Equal(again.encode(), page.encode()) {
			t.Fatalf("%+v became %+v, %v", page, again, err)
		}
	})
}
