package store

import (
	"bytes"
	"fmt"

	"github.com/mrpd/mrpd/internal/base/segment"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A ring's segment file is a header and records (see package segment). Each commit
// appends its objects (see object.go) and then a head, which makes them take effect. A finished
// file ends with an index:
//
//	header  "mrpdvote" | format (1)
//	head    'h' | ring id | ballot | base | last | first | snapshot's file | snapshot's row
//	index   count × row, not framed, and then a record
//	        'i' | ring id (8) | file number (8) | first (8) | count (4)
const (
	segmentHeader = "mrpdvote\x01"

	headRecord  = 'h'
	indexRecord = 'i'

	footerSize = segment.FrameSize + 29
)

// A head is a ring as one commit left it.
type head struct {
	id           uint64 // ringStatus.segments
	ballot       paxos.Ballot
	base         paxos.Header
	last         paxos.Instance
	first        paxos.Instance // this file holds the entries from here through last
	snapshotFile uint64         // zero for none
	snapshot     row
}

func (h *head) append(b []byte) []byte {
	return appendRecord(b, headRecord, func(b []byte) []byte {
		b = h.base.Append(wire.AppendUint(wire.AppendUint(b, h.id), h.ballot))
		b = wire.AppendUint(wire.AppendUint(wire.AppendUint(b, h.last), h.first), h.snapshotFile)
		return wire.AppendUint(wire.AppendUint(wire.AppendUint(b, h.snapshot.offset), h.snapshot.size), h.snapshot.sum)
	})
}

func readHead(r *wire.Reader) head {
	return head{
		r.Uint(), paxos.Ballot(r.Uint()), paxos.ReadHeader(r), paxos.Instance(r.Uint()), paxos.Instance(r.Uint()),
		r.Uint(), row{r.Uint32(), r.Uint32(), r.Uint32()},
	}
}

// findHead returns where the first sound head with this id ends in b, or -1. It needs
// no sound record before it. A message cannot pass for one, since the id is random.
func findHead(b []byte, id uint64) int {
	start := wire.AppendUint([]byte{headRecord}, id)
	for at := segment.FrameSize; at < len(b); at++ {
		n := bytes.Index(b[at:], start)
		if n < 0 {
			break
		}
		at += n
		record := b[at-segment.FrameSize:]
		if size := segment.Size(record); size <= int64(len(record)) && segment.Verify(record[:size]) == nil {
			return at - segment.FrameSize + int(size)
		}
	}
	return -1
}

// A segmentFile holds entries from first on. Later files may replace some of them.
type segmentFile struct {
	number uint64
	first  paxos.Instance
	index  int64 // where its rows begin, once it is finished
}

func appendIndex(b []byte, id uint64, f segmentFile, rows []row) []byte {
	return appendRecord(appendRows(b, rows), indexRecord, func(b []byte) []byte {
		b = be.AppendUint64(be.AppendUint64(be.AppendUint64(b, id), f.number), uint64(f.first))
		return be.AppendUint32(b, uint32(len(rows)))
	})
}

// decodeFooter reads the last footerSize bytes of a finished file.
func decodeFooter(b []byte, id, number uint64, fileSize int64) (segmentFile, error) {
	if err := segment.Verify(b); err != nil {
		return segmentFile{}, err
	}
	b = b[segment.FrameSize:]
	if b[0] != indexRecord || be.Uint64(b[1:]) != id || be.Uint64(b[9:]) != number {
		return segmentFile{}, fmt.Errorf("%w: it ends with the index of another file", wire.ErrMalformed)
	}
	return segmentFile{number, paxos.Instance(be.Uint64(b[17:])), fileSize - footerSize - rowSize*int64(be.Uint32(b[25:]))}, nil
}
