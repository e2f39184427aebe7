package store

import (
	"fmt"
	"os"
	"strings"
	"syscall"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/paxos"
)

// A fileView reads one state of a log from numbered files. It keeps the last file open.
type fileView struct {
	base   paxos.Header
	last   paxos.Instance
	path   func(number uint64) string
	locate func(paxos.Instance) (number uint64, _ row, _ error)

	file *os.File
	open uint64 // the number of file
}

// close drops the error, since the file is only read, if it is open at all.
func (v *fileView) close() { _ = v.file.Close() }

func (v *fileView) bounds() (paxos.Header, paxos.Instance) { return v.base, v.last }

// read returns bytes of a file. Its errors are damage, unless the machine is at fault.
func (v *fileView) read(number uint64, offset int64, size uint32) (b []byte, err error) {
	if v.file == nil || v.open != number {
		v.close()
		v.open = number
		v.file, err = os.Open(v.path(number))
	}
	if err == nil {
		b = make([]byte, size)
		_, err = v.file.ReadAt(b, offset)
	}
	return b, v.fault(err)
}

func (v *fileView) fault(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", v.path(v.open), blame(err))
}

// row reads one row of a finished file's index.
func (v *fileView) row(number uint64, at int64) (row, error) {
	b, err := v.read(number, at, rowSize)
	if err != nil {
		return row{}, err
	}
	r := decodeRow(b)
	if r.end() > at {
		return row{}, v.fault(fmt.Errorf("the row at byte %d points past the records", at))
	}
	return r, nil
}

// load fills in all of stored but its promise.
func (v *fileView) load(stored *paxos.Stored, snapshotFile uint64, snapshot row) (err error) {
	stored.Base = v.base
	if snapshotFile != 0 {
		e, err := v.object(snapshotFile, snapshot)
		if err != nil {
			return err
		}
		stored.Snapshot = paxos.Snapshot{Decided: e.Header, State: e.Body}
	}
	stored.Tail, err = readEntries(v, max(v.base.Instance, stored.Snapshot.Decided.Instance)+1, v.last, noLimit)
	return err
}

// record reads the record at r, or if it is longer than limit its unverified start.
func (v *fileView) record(number uint64, r row, limit uint32) (*wire.Reader, error) {
	b, err := v.read(number, int64(r.offset), min(r.size, limit))
	if err != nil {
		return nil, err
	}
	_, in := openRecord(b)
	return in, v.fault(r.verify(b))
}

func (v *fileView) object(number uint64, r row) (paxos.Entry, error) {
	in, err := v.record(number, r, r.size)
	if err != nil {
		return paxos.Entry{}, err
	}
	e := readSegmentObject(in)
	return e, v.fault(in.Close())
}

func (v *fileView) header(i paxos.Instance) (paxos.Header, error) {
	number, r, err := v.locate(i)
	if err != nil {
		return paxos.Header{}, err
	}
	in, err := v.record(number, r, maxObjectStart)
	if err != nil {
		return paxos.Header{}, err
	}
	h := readSealedHeader(in)
	return h, v.check(i, h, in.Err())
}

func (v *fileView) entry(i paxos.Instance, limit int) (paxos.Entry, error) {
	number, r, err := v.locate(i)
	if err != nil {
		return paxos.Entry{}, err
	} else if int(r.size) > limit { // an entry counts for more than its record takes
		return paxos.Entry{}, errTooLarge
	}
	e, err := v.object(number, r)
	if err != nil {
		return paxos.Entry{}, err
	} else if e.Size() > limit {
		return paxos.Entry{}, errTooLarge
	}
	return e, v.check(i, e.Header, nil)
}

func (v *fileView) check(i paxos.Instance, h paxos.Header, err error) error {
	if err == nil && h.Instance != i {
		err = fmt.Errorf("instance %d lies where %d should", h.Instance, i)
	}
	return v.fault(err)
}

// blame calls err damage unless the machine is at fault. It goes by the text,
// since Badger flattens its errors.
func blame(err error) error {
	for _, errno := range []syscall.Errno{
		syscall.EACCES, syscall.EPERM, syscall.EROFS, syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG,
		syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.EAGAIN, syscall.ENODEV,
	} {
		if strings.Contains(err.Error(), errno.Error()) {
			return err
		}
	}
	return asDamage(err)
}
