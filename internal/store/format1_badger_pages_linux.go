package store

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// residentTables is the size up to which the tree stays mapped in.
const residentTables = 64 << 20

type mapping struct {
	start, end uintptr
	file       uint64 // Badger's number for it
}

// releasePages drops the process's hold on the pages of Badger's finished files.
func (db *database) releasePages() error {
	// MADV_DONTNEED leaves a file's pages in the page cache, but would zero any
	// other memory that had taken the mapping's place. So it is used only on
	// mappings that cannot change meanwhile: those of value-log files that had a
	// successor before this call. Only the collector and the closing of an
	// iterator unmap one, and the locks keep both out.
	db.collecting.Lock()
	db.reading.Lock()
	logs, tables, err := mappingsIn(db.dir)
	finishedBelow := db.newestLog
	for _, m := range logs {
		if m.file < finishedBelow {
			m.advise(unix.MADV_DONTNEED)
		}
		db.newestLog = max(db.newestLog, m.file)
	}
	db.reading.Unlock()
	db.collecting.Unlock()

	// A compaction may unmap a table at any time. MADV_PAGEOUT costs the page
	// cache too, but is harmless wherever it lands.
	if db.treeSize() > residentTables {
		for _, m := range tables {
			m.advise(unix.MADV_PAGEOUT)
		}
	}
	return err
}

// advise ignores errors: the mapping has gone, or the kernel lacks the advice.
func (m mapping) advise(advice uintptr) {
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, m.start, m.end-m.start, advice)
}

// mappingsIn lists this process's mappings of value-log files and of tables.
func mappingsIn(dir string) (logs, tables []mapping, err error) {
	if dir, err = filepath.Abs(dir); err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	if err != nil {
		return nil, nil, err
	}
	maps, err := os.ReadFile("/proc/self/maps")
	if err != nil {
		return nil, nil, err
	}
	for line := range strings.Lines(string(maps)) {
		fields, name, ok := strings.Cut(line, " "+dir+"/")
		number, ext, _ := strings.Cut(name, ".")
		var m mapping
		if m.file, err = strconv.ParseUint(number, 10, 64); !ok || err != nil {
			continue
		}
		if _, err := fmt.Sscanf(fields, "%x-%x", &m.start, &m.end); err != nil {
			return nil, nil, err
		}
		switch ext {
		case "vlog\n":
			logs = append(logs, m)
		case "sst\n":
			tables = append(tables, m)
		}
	}
	return logs, tables, nil
}
