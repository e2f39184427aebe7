package store

import (
	"context"

	"github.com/mrpd/mrpd/internal/base"
)

// releaseEvery bounds the mapped bytes used between two releases.
const releaseEvery = 32 << 20

// touch notes that n bytes of Badger's mapped files were read or written.
func (db *database) touch(n int) {
	if db.touched.Add(int64(n)) >= releaseEvery {
		db.touched.Store(0)
		base.Nudge(db.bloated)
	}
}

// keepLean keeps the process's resident size from growing with the log. Badger
// maps every file for as long as it exists, and each page once used would count.
func (db *database) keepLean(ctx context.Context) {
	for base.Woken(ctx, db.bloated) {
		if err := db.releasePages(); err != nil {
			db.disk.logger.Warn("cannot release mapped pages; resident memory will include the log's page cache", "err", err)
			return
		}
	}
}
