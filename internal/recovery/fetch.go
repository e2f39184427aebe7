package recovery

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/internal/merge"
)

// A Source passes a request to a peer's Folder.Lend, and returns the reply.
type Source func(ctx context.Context, request []byte) ([]byte, error)

// Fetch copies a peer's checkpoint, if it meets the need, for the next Load to
// install. No machine may be open. Of its files it asks only for those that are
// missing or damaged here, also across attempts. The old checkpoint stays whole
// until the new one is verified and durable.
func (f *Folder) Fetch(ctx context.Context, source Source, order merge.Order, need Need) error {
	if err := errors.Join(fsutil.MkdirAll(f.FilesDir()), f.install()); err != nil {
		return err
	}
	reply, err := source(ctx, transferCall{step: stepOpen}.encode())
	if err != nil {
		return err
	}
	m, err := decodeManifest(reply)
	if err != nil {
		return err
	}
	d := &download{Folder: f, source: source, manifest: m}
	if m.Owner != f.owner || !need.MetBy(order, m.Checkpoint) {
		err = fmt.Errorf("it offers a checkpoint of %q at slot %d, which is of no use", m.Owner, m.Position.Slot)
	} else {
		err = d.run(ctx)
	}
	end := transferCall{step: stepClose, hash: m.Hash}
	if errors.Is(err, ErrDamaged) {
		end.step, end.part = stepDamaged, uint64(d.part)
	}
	_, _ = source(ctx, end.encode()) // the loan expires by itself
	return err
}

type download struct {
	*Folder
	source   Source
	manifest manifest
	part     int // the last that it has asked for
}

func (d *download) run(ctx context.Context) error {
	staging := d.path(incomingName, filesName)
	if err := fsutil.MkdirAll(staging); err != nil {
		return err
	}
	staged := map[string]bool{}
	for i, file := range d.manifest.Files {
		staged[file.Name] = checkFile(ctx, d.FilesDir(), file) != nil
		if !staged[file.Name] || checkFile(ctx, staging, file) == nil {
			if _, err := d.read(ctx, 0, 0, 0); err != nil { // checking takes time, so extend the loan
				return err
			}
			continue
		}
		if err := d.copy(ctx, i+1, file.Size, d.path(incomingName, filesName, file.Name)); err != nil {
			return err
		}
		if err := checkFile(ctx, staging, file); err != nil {
			return err
		}
	}
	entries, err := os.ReadDir(staging)
	for _, e := range entries {
		if !staged[e.Name()] {
			err = errors.Join(err, os.RemoveAll(d.path(incomingName, filesName, e.Name())))
		}
	}
	if err = errors.Join(err, fsutil.SyncDir(staging), fsutil.SyncDir(d.FilesDir())); err != nil {
		return err
	}
	return d.commit(ctx)
}

// commit fetches the checkpoint file. Once it has its name, the transfer is complete.
func (d *download) commit(ctx context.Context) error {
	path := d.path(incomingName, checkpointName)
	temp := path + fsutil.TempSuffix
	if err := d.copy(ctx, 0, d.manifest.size(), temp); err != nil {
		return err
	}
	h, err := d.open(temp)
	if err != nil {
		return err
	}
	defer h.file.Close()
	if h.Checkpoint != d.manifest.Checkpoint {
		return damage("the checkpoint is not the one that was offered")
	}
	if err := readState(readerAt{ctx, h.file}, h.manifest, func(*bufio.Reader) error { return nil }); err != nil {
		return err
	}
	if err := os.Rename(temp, path); err != nil {
		return err
	}
	return fsutil.SyncDir(d.path(incomingName))
}

func (d *download) read(ctx context.Context, part int, offset, length int64) ([]byte, error) {
	d.part = part
	b, err := d.source(ctx, transferCall{stepRead, d.manifest.Hash, uint64(part), uint64(offset), uint64(length)}.encode())
	if err == nil && int64(len(b)) != length {
		err = damage("part %d of the checkpoint is cut short at byte %d", part, offset+int64(len(b)))
	}
	return b, err
}

func (d *download) copy(ctx context.Context, part int, size int64, path string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err = d.stream(ctx, part, size, file); err == nil {
		err = file.Sync()
	}
	return errors.Join(err, file.Close())
}

func (d *download) stream(ctx context.Context, part int, size int64, w io.Writer) error {
	for offset := int64(0); offset < size; offset += chunkBytes {
		b, err := d.read(ctx, part, offset, min(size-offset, chunkBytes))
		if err != nil {
			return err
		}
		if _, err := w.Write(b); err != nil {
			return err
		}
	}
	return nil
}

// install moves a complete transfer into place. It can be cut short and repeated.
func (f *Folder) install() error {
	if _, err := os.Stat(f.path(incomingName, checkpointName)); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	entries, err := os.ReadDir(f.path(incomingName, filesName))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, e := range entries {
		if err := os.Rename(f.path(incomingName, filesName, e.Name()), f.path(filesName, e.Name())); err != nil {
			return err
		}
	}
	if err := fsutil.SyncDir(f.FilesDir()); err != nil {
		return err
	}
	if err := os.Rename(f.path(incomingName, checkpointName), f.path(checkpointName)); err != nil {
		return err
	}
	if err := fsutil.SyncDir(f.dir); err != nil {
		return err
	}
	return os.RemoveAll(f.path(incomingName))
}
