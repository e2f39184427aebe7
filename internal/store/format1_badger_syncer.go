package store

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fsutil"
)

// keepSynced syncs an async database a moment after each spell of writing.
func (db *database) keepSynced(ctx context.Context) {
	newestLog := ""
	for base.Woken(ctx, db.dirty) && base.Sleep(ctx, asyncSyncDelay) == nil {
		select {
		case <-db.dirty: // this sync covers it
		default:
		}
		db.fail(db.syncLogs(&newestLog))
		db.disk.syncs.Add(1)
	}
}

// syncLogs syncs every memtable's log, and the value log from the file *newest
// on. DB.Sync would miss the files that have been rotated, and hold up commits.
func (db *database) syncLogs(newest *string) error {
	files, err := os.ReadDir(db.dir)
	if err != nil {
		return err
	}
	var logs, memTables []string
	for _, file := range files {
		switch name := file.Name(); filepath.Ext(name) {
		case ".mem":
			memTables = append(memTables, name)
		case ".vlog":
			if len(name) > len(*newest) || len(name) == len(*newest) && name >= *newest {
				logs, *newest = append(logs, name), name
			}
		}
	}
	for _, name := range append(logs, memTables...) {
		file, err := os.Open(filepath.Join(db.dir, name))
		if err == nil {
			err = errors.Join(file.Sync(), file.Close())
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return fsutil.SyncDir(db.dir)
}
