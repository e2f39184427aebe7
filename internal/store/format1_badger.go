package store

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/ristretto/v2/z"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

const (
	memTableSize = 4 << 20
	valueLogSize = 32 << 20
	// A smaller value lies in the tree, where its commit dirties one file and
	// not two, but where compactions copy it.
	valueThreshold = 4 << 10
	blockSize      = 16 << 10
	discardsSize   = 1 << 20 // the least that Badger makes its DISCARD file
)

// openBadger returns ErrDamaged if the files are at fault, and another error if
// the machine is.
func (db *database) openBadger() (err error) {
	opts := badger.DefaultOptions(db.dir).
		// Syncing by hand would not do: the value log must reach the disk before
		// the pointers to it, and its collector deletes a file as soon as it has
		// copied what was live.
		WithSyncWrites(db.home.mode == topology.Sync).
		WithMemTableSize(memTableSize).WithNumMemtables(3).
		WithValueLogFileSize(valueLogSize).WithValueThreshold(valueThreshold).
		WithNumCompactors(2).WithNumLevelZeroTables(4).WithBlockSize(blockSize).
		WithCompression(options.None).WithBlockCacheSize(0).
		WithChecksumVerificationMode(options.OnBlockRead).WithVerifyValueChecksum(true).
		WithBypassLockGuard(true). // the Disk has a lock
		WithDetectConflicts(false).WithMetricsEnabled(false).WithLogger(badgerLogger{db})
	opts.TableSizeMultiplier = 1 // a compaction holds many tables in memory, so they must not grow with the tree

	defer recoverAsDamage(&err)
	if err = removeStubs(db.dir); err == nil {
		err = verifyTables(opts)
	}
	if err == nil {
		db.kv, err = badger.OpenManaged(opts)
	}
	if err != nil {
		db.kv = nil // Open may return a half-made DB, which must not be closed
		return blame(err)
	}
	db.kv.SetDiscardTs(math.MaxUint64) // nothing reads an old version
	db.version.Store(db.kv.MaxVersion())
	return nil
}

// removeStubs removes files that Badger cannot open. A kill leaves an empty log
// file when it falls inside its creation or its deletion; if one did hold data,
// the loss shows later. DISCARD holds only hints.
func removeStubs(dir string) error {
	files, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, file := range files {
		info, err := file.Info()
		if err != nil {
			return err
		}
		ext := filepath.Ext(file.Name())
		if (ext == ".mem" || ext == ".vlog") && info.Size() == 0 || file.Name() == "DISCARD" && info.Size()%discardsSize != 0 {
			if err := os.Remove(filepath.Join(dir, file.Name())); err != nil {
				return err
			}
		}
	}
	return nil
}

// verifyTables reads every table on this goroutine, where a panic can be caught.
// On Badger's own, a damaged table would end the process at every start.
func verifyTables(opts badger.Options) error {
	file, err := os.Open(filepath.Join(opts.Dir, badger.ManifestFilename))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	manifest, _, err := badger.ReplayManifestFile(file, opts.ExternalMagicVersion, opts)
	if err != nil {
		return err
	}
	for id := range manifest.Tables {
		if err := verifyTable(table.NewFilename(id, opts.Dir)); err != nil {
			return fmt.Errorf("table %d: %w", id, err)
		}
	}
	return nil
}

func verifyTable(path string) (err error) {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	mapped, err := z.OpenMmapFileUsing(file, 0, false)
	if err != nil {
		return err
	}
	defer func() { _ = z.Munmap(mapped.Data) }()
	defer recoverAsDamage(&err)
	t, err := table.OpenTable(mapped, table.Options{}) // with these options, it never unmaps
	if err != nil {
		return err
	}
	return t.VerifyChecksum()
}

// A badgerLogger passes on Badger's complaints, and catches the one failure that
// Badger only logs.
type badgerLogger struct{ db *database }

func (l badgerLogger) Errorf(format string, args ...any) {
	if strings.HasPrefix(format, "Error while curlf sync") {
		l.db.fail(fmt.Errorf("syncing the value log: %v", args))
	}
	l.Warningf(format, args...)
}

func (l badgerLogger) Warningf(format string, args ...any) {
	l.db.disk.logger.Warn("badger", "says", strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (badgerLogger) Infof(string, ...any)  {}
func (badgerLogger) Debugf(string, ...any) {}
