package recovery

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/mrpd/mrpd/services"
)

// IsLoss reports whether an error from a Folder says that something it held is damaged
// or gone. Any other may pass, and leave the checkpoint as good as it was.
func IsLoss(err error) bool { return errors.Is(err, ErrDamaged) || errors.Is(err, fs.ErrNotExist) }

// suspect takes a peer's word that a part of a loan is damaged, and reports whether the
// current checkpoint has that part. Files outlast checkpoints, so it may though the loan
// is of an earlier one. The caller holds f.mu.
func (f *Folder) suspect(lent *held, part uint64) bool {
	if part == 0 || part > uint64(len(lent.Files)) {
		return lent == f.current
	}
	return f.suspectFile(lent.Files[part-1].Name)
}

// suspectFile marks a file as suspect, if the current checkpoint names it. The caller holds f.mu.
func (f *Folder) suspectFile(name string) bool {
	if f.current == nil || !slices.ContainsFunc(f.current.Files, func(file services.File) bool { return file.Name == name }) {
		return false
	}
	f.suspects[name] = true
	return true
}

// checkSuspects verifies the suspects among the files of a checkpoint that is being
// written. The fault may have been the peer's own, so one that passes is cleared.
func (f *Folder) checkSuspects(ctx context.Context, files []services.File) error {
	for _, file := range files {
		f.mu.Lock()
		suspect := f.suspects[file.Name]
		f.mu.Unlock()
		if !suspect {
			continue
		}
		if err := checkFile(ctx, f.FilesDir(), file); IsLoss(err) || ctx.Err() != nil {
			return errors.Join(err, ctx.Err())
		} else if err != nil {
			return fmt.Errorf("%w: %w", ErrDamaged, err) // the peer could not read it either
		}
		f.mu.Lock()
		delete(f.suspects, file.Name)
		f.mu.Unlock()
	}
	return nil
}
