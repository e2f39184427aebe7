package recovery

import (
	"context"
	"hash/crc32"
	"io"
	"os"
	"time"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fsutil"
	"github.com/mrpd/mrpd/services"
)

// scrubChunk is what Scrub reads between two pauses.
const scrubChunk = 256 << 10

// Scrub reads the files that the current checkpoint names, at no more than rate bytes a
// second, and returns an error for the first that is damaged. The next Save then treats that
// as it does a file which a peer has found damaged. Scrub may be called at any time.
func (f *Folder) Scrub(ctx context.Context, rate int64) error {
	for _, file := range f.currentFiles() {
		err := f.scrubFile(ctx, file, rate)
		if ctx.Err() != nil {
			return nil
		}
		// Scrub holds no file back from being deleted or replaced, which is not damage.
		if err != nil && f.suspectIfCurrent(file.Name) {
			return err
		}
	}
	return nil
}

func (f *Folder) currentFiles() []services.File {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.current == nil {
		return nil
	}
	return f.current.Files
}

func (f *Folder) suspectIfCurrent(name string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.suspectFile(name)
}

func (f *Folder) scrubFile(ctx context.Context, want services.File, rate int64) error {
	path := f.path(filesName, want.Name)
	// The page cache may hide what the disk holds, and should not fill up with old files.
	fsutil.Uncache(path)
	defer fsutil.Uncache(path)
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	sum := crc32.New(castagnoli)
	for left := want.Size; left > 0; left -= scrubChunk {
		n, err := io.CopyN(sum, file, min(left, scrubChunk))
		if err != nil {
			return damage("file %q cannot be read to its end: %v", want.Name, err)
		}
		if err := base.Sleep(ctx, time.Duration(n)*time.Second/time.Duration(rate)); err != nil {
			return err
		}
	}
	if sum.Sum32() != want.Checksum {
		return damage("file %q does not have the bytes that were saved", want.Name)
	}
	return nil
}
