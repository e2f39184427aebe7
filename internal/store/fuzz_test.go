package store

import (
	"reflect"
	"testing"

	"github.com/mrpd/mrpd/internal/base/segment"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// fuzzCodec checks that whatever decodes survives another round. If sealed, the
// fuzzer's input gets its checksum, so that it reaches the decoder.
func fuzzCodec[T any](f *testing.F, seed T, sealed bool, encode func(T) []byte, decode func([]byte) (T, error)) {
	raw := encode(seed)
	if got, err := decode(raw); err != nil || !reflect.DeepEqual(got, seed) {
		f.Fatalf("%+v became %+v, %v", seed, got, err)
	}
	f.Add(raw)
	f.Add(raw[:len(raw)-4])
	f.Fuzz(func(t *testing.T, input []byte) {
		if sealed {
			input = wire.Seal(input[:len(input):len(input)])
		}
		if v, err := decode(input); err == nil {
			if again, err := decode(encode(v)); err != nil || !reflect.DeepEqual(again, v) {
				t.Fatalf("%+v became %+v, %v", v, again, err)
			}
		}
	})
}

func FuzzIdentity(f *testing.F) {
	fuzzCodec(f, Identity{"folder", 3, "blue", true, topology.Level2}, true, Identity.encode, decodeIdentity)
}

func FuzzManifest(f *testing.F) {
	m, h := newManifest(), home{"fast", topology.Async, Badger}
	m.rings[4], m.shared[h] = ringStatus{h, 2, paxos.Promise{Ballot: 9, Forgot: true}, 5}, sharedStatus{7, 3, true}
	fuzzCodec(f, m, true, manifest.encode, decodeManifest)
}

func FuzzCounter(f *testing.F) { fuzzCodec(f, 77, true, encodeCounter, decodeCounter) }

func FuzzReach(f *testing.F) { fuzzCodec(f, reach{3, 900, true}, true, reach.encode, decodeReach) }

func FuzzSegmentObject(f *testing.F) {
	fuzzCodec(f, entries(5, 1, 9)[0], false,
		func(e paxos.Entry) []byte { return appendSegmentObject(nil, entryRecord, &e) },
		func(b []byte) (paxos.Entry, error) {
			_, r := openRecord(b)
			e := readSegmentObject(r)
			return e, r.Close()
		})
}

func FuzzSegmentHead(f *testing.F) {
	fuzzCodec(f, head{1, 2, paxos.Header{Instance: 3}, 9, 4, 5, row{6, 7, 8}}, false,
		func(h head) []byte { return h.append(nil) },
		func(b []byte) (head, error) {
			_, r := openRecord(b)
			h := readHead(r)
			return h, r.Close()
		})
}

func FuzzSegmentFooter(f *testing.F) {
	f.Add(appendIndex(nil, 1, segmentFile{number: 2, first: 3}, nil))
	f.Fuzz(func(t *testing.T, b []byte) {
		b = append(b[:len(b):len(b)], make([]byte, footerSize)...)[:footerSize] // as callers read it
		if file, err := decodeFooter(b, 1, 2, 1<<20); err == nil && (file.number != 2 || file.index > 1<<20-footerSize) {
			t.Errorf("%x gives %+v", b, file)
		}
	})
}

func FuzzLayout(f *testing.F) {
	seed := layout{1, 2, paxos.Header{Instance: 3}, 4, []place{{5, 4}, {6, 9}}}
	fuzzCodec(f, seed, false, func(l layout) []byte { return l.encode() }, decodeLayout)
}

func FuzzRoot(f *testing.F) {
	fuzzCodec(f, root{1, 2, 3, []rootRing{{4, 5, 6}}}, false, func(r root) []byte { return r.append(nil) }, decodeRoot)
}

func FuzzObject(f *testing.F) {
	fuzzCodec(f, entries(5, 1, 9)[0], false,
		func(e paxos.Entry) []byte { return appendObject(nil, &e) },
		func(b []byte) (paxos.Entry, error) {
			o, err := decodeObject(b)
			return o.Entry, err
		})
}

func FuzzCommit(f *testing.F) {
	head := ringHead{1, paxos.Promise{Ballot: 2, Forgot: true}, paxos.Header{Instance: 3}, 4, 5, 6, row{7, 8, 9}}
	seed := commit{file: 2, start: 9, at: 90, rings: []ringCommit{{1, head, []run{{first: 4, count: 1, file: 2, rows: []row{{9, 81, 3}}}}}}}
	prefix := len(commitPrefix(segment.Begin(nil), 0))
	fuzzCodec(f, seed, false, func(c commit) []byte { return c.append(nil, 0)[prefix:] }, decodeCommit)
}

func FuzzJournalFooter(f *testing.F) {
	seed := appendFooter(nil, 1, journalFile{number: 2, index: 100}, []ringRun{{3, run{first: 4, count: 5}}})
	f.Add(seed[segment.FrameSize : len(seed)-footerSizeSize])
	f.Fuzz(func(t *testing.T, content []byte) {
		record := append(segment.Begin(nil), content...)
		segment.Seal(record)
		_, runs, err := decodeJournalFooter(record, 1, 2, 1000)
		for _, r := range runs {
			if err == nil && r.index+rowSize*int64(r.count) > 1000 {
				t.Errorf("%x gives %+v", content, r)
			}
		}
	})
}
