package store

import (
	"bytes"
	"fmt"

	"github.com/mrpd/mrpd/internal/base/segment"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A journal's file is a header and commits. A commit is objects (see object.go) and then a
// commit record, which makes them take effect. The first commit has every ring's head, and
// no objects. A finished file ends with an index and a footer.
//
//	header  "mrpdjrnl" | format (2)
//	commit  'c' | journal id (8) | file | where the commit starts | where this record starts |
//	        count × (ring | head | count × (first instance | string of rows))
//	head    epoch | ballot | forgot | base | last | file sum | snapshot's file | string of its row
//	index   rows, not framed: those of the footer's runs, and then all others
//	footer  'f' | journal id | file | where the index starts | its CRC | entries written |
//	        count × (ring | first instance | count); and after the record, its size (4)
//
// Commit records are found by searching for the journal's id, so that neither an erased
// object nor a damaged one hides what follows. A message cannot pass for a commit record,
// since the id is random and the record names its own place.
const (
	journalHeader = "mrpdjrnl\x02"

	commitRecord = 'c'
	footerRecord = 'f'
)

// A ringHead is a ring as one commit left it.
type ringHead struct {
	epoch   uint64
	promise paxos.Promise
	base    paxos.Header
	last    paxos.Instance
	// fileSum adds up, for each entry, the number of the file that holds it. If a file is
	// lost, its entries are missing or have older copies stand in, and either lowers the sum.
	fileSum      uint64
	snapshotFile uint64 // zero for none
	snapshot     row
}

// A ringCommit is one ring's part of a commit.
type ringCommit struct {
	ring  topology.RingID
	head  ringHead
	added []run
}

// A commit is what a commit record says.
type commit struct {
	file      uint64
	start, at int64 // its objects lie between the two
	rings     []ringCommit
	end       int64 // of the record; set by findCommits
}

func commitPrefix(b []byte, id uint64) []byte { return be.AppendUint64(append(b, commitRecord), id) }

func (c *commit) append(b []byte, id uint64) []byte {
	begin := len(b)
	b = wire.AppendUint(commitPrefix(segment.Begin(b), id), c.file)
	b = wire.AppendUint(wire.AppendUint(wire.AppendUint(b, uint64(c.start)), uint64(c.at)), len(c.rings))
	for i := range c.rings {
		r := &c.rings[i]
		b = wire.AppendUint(r.head.append(wire.AppendUint(b, r.ring)), len(r.added))
		for _, added := range r.added {
			b = appendRows(wire.AppendUint(wire.AppendUint(b, added.first), rowSize*added.count), added.rows)
		}
	}
	segment.Seal(b[begin:])
	return b
}

func (h *ringHead) append(b []byte) []byte {
	b = wire.AppendBool(wire.AppendUint(wire.AppendUint(b, h.epoch), h.promise.Ballot), h.promise.Forgot)
	b = wire.AppendUint(wire.AppendUint(h.base.Append(b), h.last), h.fileSum)
	return h.snapshot.append(wire.AppendUint(wire.AppendUint(b, h.snapshotFile), rowSize))
}

// decodeCommit reads what follows a commit record's prefix.
func decodeCommit(b []byte) (commit, error) {
	r := wire.NewReader(b)
	c := commit{file: r.Uint(), start: int64(r.Uint32()), at: int64(r.Uint32())}
	c.rings = wire.List(r, func(r *wire.Reader) ringCommit {
		return ringCommit{topology.RingID(r.Uint32()), readRingHead(r), wire.List(r, func(r *wire.Reader) run {
			first, rows := paxos.Instance(r.Uint()), readRows(r)
			return run{first: first, count: len(rows), file: c.file, rows: rows}
		})}
	})
	return c, r.Close()
}

func readRingHead(r *wire.Reader) ringHead {
	h := ringHead{
		epoch: r.Uint(), promise: paxos.Promise{Ballot: paxos.Ballot(r.Uint()), Forgot: r.Bool()},
		base: paxos.ReadHeader(r), last: paxos.Instance(r.Uint()), fileSum: r.Uint(), snapshotFile: r.Uint(),
	}
	if rows := readRows(r); rows != nil {
		h.snapshot = rows[0]
	}
	return h
}

func readRows(r *wire.Reader) []row {
	b := r.Bytes()
	if len(b) == 0 || len(b)%rowSize != 0 {
		r.Fail("%d bytes are no list of rows", len(b))
		return nil
	}
	return decodeRows(b)
}

// findCommits returns every sound commit record in the bytes of a file.
func findCommits(data []byte, id, file uint64) (commits []commit) {
	prefix := commitPrefix(nil, id)
	for from := segment.FrameSize; from < len(data); from++ {
		n := bytes.Index(data[from:], prefix)
		if n < 0 {
			break
		}
		from += n
		at, content := int64(from-segment.FrameSize), int64(from+len(prefix))
		end := at + segment.Size(data[at:])
		if end < content || end > int64(len(data)) || segment.Verify(data[at:end]) != nil {
			continue
		}
		if c, err := decodeCommit(data[content:end]); err == nil && c.file == file && c.at == at {
			c.end = end
			commits = append(commits, c)
		}
	}
	return commits
}

// objects returns the rows of the objects that c wrote, and how many of them are entries.
func (c *commit) objects(rows []row) (_ []row, entries int) {
	for i := range c.rings {
		r := &c.rings[i]
		for _, added := range r.added {
			rows, entries = append(rows, added.rows...), entries+added.count
		}
		if r.head.snapshotFile == c.file && int64(r.head.snapshot.offset) >= c.start {
			rows = append(rows, r.head.snapshot)
		}
	}
	return rows, entries
}

// A journalFile is what memory holds of one file.
type journalFile struct {
	number  uint64
	entries int   // how many were written to it
	rows    []row // of every object, while it is the newest

	// Once it is finished:
	index, indexEnd int64
	indexSum        uint32
}

func (f *journalFile) finished() bool { return f.index > 0 }

// A ringRun is a run in a footer.
type ringRun struct {
	ring topology.RingID
	run
}

const footerSizeSize = 4

func appendFooter(b []byte, id uint64, f journalFile, runs []ringRun) []byte {
	begin := len(b)
	b = appendRecord(b, footerRecord, func(b []byte) []byte {
		b = wire.AppendUint(wire.AppendUint(wire.AppendUint(b, id), f.number), uint64(f.index))
		b = wire.AppendUint(wire.AppendUint(wire.AppendUint(b, f.indexSum), f.entries), len(runs))
		for _, r := range runs {
			b = wire.AppendUint(wire.AppendUint(wire.AppendUint(b, r.ring), r.first), r.count)
		}
		return b
	})
	return be.AppendUint32(b, uint32(len(b)-begin))
}

// decodeJournalFooter reads a footer's record, which starts at the given offset.
func decodeJournalFooter(record []byte, id, number uint64, at int64) (journalFile, []ringRun, error) {
	if err := segment.Verify(record); err != nil {
		return journalFile{}, nil, err
	}
	kind, r := openRecord(record)
	if kind != footerRecord || r.Uint() != id || r.Uint() != number {
		r.Fail("it does not end with its own footer")
	}
	f := journalFile{number: number, index: int64(r.Uint32()), indexEnd: at, indexSum: r.Uint32(), entries: int(r.Uint32())}
	next := f.index
	runs := wire.List(r, func(r *wire.Reader) ringRun {
		found := ringRun{topology.RingID(r.Uint32()), run{first: paxos.Instance(r.Uint()), count: int(r.Uint32()), file: number, index: next}}
		next += rowSize * int64(found.count)
		return found
	})
	if next > at {
		r.Fail("its runs do not fit its index")
	}
	return f, runs, r.Close()
}

// A reach says how far a log's files must go. Without it, a file that has been
// cut short would look like one that a crash interrupted.
type reach struct {
	file  uint64
	size  int64
	clean bool // the log was closed, with everything synced
}

// encode writes
//
//	u64 file | u64 size | clean | CRC
func (r reach) encode() []byte {
	return wire.Seal(wire.AppendBool(be.AppendUint64(be.AppendUint64(make([]byte, 0, 21), r.file), uint64(r.size)), r.clean))
}

func decodeReach(raw []byte) (reach, error) {
	b, err := wire.Unseal(raw)
	if err != nil || len(b) != 17 {
		return reach{}, fmt.Errorf("%w: the record of its reach fails its checksum", ErrDamaged)
	}
	return reach{be.Uint64(b), int64(be.Uint64(b[8:])), b[16] != 0}, nil
}
