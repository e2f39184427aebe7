package recovery

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// A transfer is a series of calls, each
//
//	format (1) | step | hash of the checkpoint | part | offset | length
//
// Part 0 is the checkpoint file, and part n the nth file of its manifest.
const (
	transferFormat = 1
	chunkBytes     = 4 << 20
	loanTime       = time.Minute // without a call before a loan ends
)

type step uint8

const (
	stepOpen    step = iota // returns the manifest, and starts a loan
	stepRead                // returns bytes, and extends the loan
	stepClose               // ends the loan
	stepDamaged             // ends it, because the bytes of the part were wrong
	steps
)

type transferCall struct {
	step                       step
	hash, part, offset, length uint64
}

func (c transferCall) encode() []byte {
	return wire.AppendUints([]byte{transferFormat, byte(c.step)}, c.hash, c.part, c.offset, c.length)
}

func decodeTransferCall(b []byte) (transferCall, error) {
	r := wire.NewReader(b)
	if format := r.Uint8(); format > transferFormat {
		return transferCall{}, fmt.Errorf("a transfer in format %d: %w", format, wire.ErrNewerFormat)
	}
	c := transferCall{step(r.Uint8()), r.Uint(), r.Uint(), r.Uint(), r.Uint()}
	if c.step >= steps || c.length > chunkBytes {
		r.Fail("step %d for %d bytes", c.step, c.length)
	}
	return c, r.Close()
}

// A loan keeps a checkpoint readable for one peer.
type loan struct {
	*held
	until time.Time
}

// Lend answers one call of a peer's Fetch. suspect is set if the peer has found the
// current checkpoint damaged, or a file that it names.
func (f *Folder) Lend(now time.Time, to topology.NodeID, request []byte) (reply []byte, suspect bool, err error) {
	c, err := decodeTransferCall(request)
	if err != nil {
		return nil, false, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if c.step == stepOpen && f.current != nil {
		f.endLoan(to)
		f.current.users++
		f.loans[to] = &loan{f.current, now.Add(loanTime)}
		return f.current.encode(), false, nil
	}
	l := f.loans[to]
	if l == nil || l.Hash != c.hash {
		return nil, false, fault.New(fault.ErrUnavailable, "it has no such checkpoint to give")
	}
	if c.step != stepRead {
		f.endLoan(to)
		return nil, c.step == stepDamaged && f.suspect(l.held, c.part), nil
	}
	l.until = now.Add(loanTime)
	l.users++
	f.mu.Unlock()
	reply, err = f.read(l.held, c)
	f.mu.Lock()
	l.drop()
	return reply, false, err
}

// read returns fewer bytes than asked for if the file is short, unreadable or gone,
// which the peer takes as damage.
func (f *Folder) read(h *held, c transferCall) (_ []byte, err error) {
	file, size := h.file, uint64(h.size())
	if c.part > uint64(len(h.Files)) {
		return nil, fault.New(fault.ErrInvalid, "the checkpoint has no part %d", c.part)
	}
	if c.part > 0 {
		part := h.Files[c.part-1]
		if file, err = os.Open(f.path(filesName, part.Name)); errors.Is(err, fs.ErrNotExist) {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
		defer file.Close()
		size = uint64(part.Size)
	}
	offset := min(c.offset, size)
	b := make([]byte, min(c.length, size-offset))
	n, _ := file.ReadAt(b, int64(offset))
	return b[:n], nil
}

// Expire ends the loans that peers have stopped using.
func (f *Folder) Expire(now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for id, l := range f.loans {
		if now.After(l.until) {
			f.endLoan(id)
		}
	}
}

func (f *Folder) endLoan(id topology.NodeID) {
	if l := f.loans[id]; l != nil {
		delete(f.loans, id)
		l.drop()
	}
}
