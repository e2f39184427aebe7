package system

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// CPU returns the processor time that each process has used.
func CPU(pids ...int) (used []time.Duration, err error) {
	for _, pid := range pids {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		if err != nil {
			return nil, err
		}
		d, err := parseCPU(string(stat))
		if err != nil {
			return nil, err
		}
		used = append(used, d)
	}
	return used, nil
}

func parseCPU(stat string) (time.Duration, error) {
	const tick = 10 * time.Millisecond // USER_HZ
	// The name, in brackets, may hold anything. User and system time are fields 14 and 15.
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	if len(fields) < 13 {
		return 0, fmt.Errorf("a process's stat is too short: %q", stat)
	}
	user, err1 := strconv.ParseInt(fields[11], 10, 64)
	kernel, err2 := strconv.ParseInt(fields[12], 10, 64)
	return time.Duration(user+kernel) * tick, errors.Join(err1, err2)
}

// RSS returns the resident bytes of the largest of some processes: now, and at most
// since they started.
func RSS(pids ...int) (now, peak int64, err error) {
	for _, pid := range pids {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
		if err != nil {
			return 0, 0, err
		}
		rss, err1 := Sum(string(status), "VmRSS:")
		hwm, err2 := Sum(string(status), "VmHWM:")
		if err := errors.Join(err1, err2); err != nil {
			return 0, 0, fmt.Errorf("process %d: %w", pid, err)
		}
		now, peak = max(now, int64(rss)<<10), max(peak, int64(hwm)<<10)
	}
	return now, peak, nil
}

// Sum adds up the figures of a name in a page of /proc or of metrics, whatever
// their labels. It fails if there is none.
func Sum(page, name string) (sum float64, err error) {
	err = fmt.Errorf("there is no figure for %s", name)
	for line := range strings.Lines(page) {
		rest, ok := strings.CutPrefix(line, name)
		if !ok || strings.IndexAny(rest, "{ \t") != 0 {
			continue
		}
		var v float64
		if _, err = fmt.Sscan(rest[strings.LastIndexByte(rest, '}')+1:], &v); err != nil {
			return 0, fmt.Errorf("%s: %w", name, err)
		}
		sum += v
	}
	return sum, err
}

// DiskUse returns the bytes allocated to the files in a folder.
func DiskUse(dir string) (bytes int64, err error) {
	err = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		var info fs.FileInfo
		if err == nil {
			info, err = entry.Info()
		}
		if err == nil {
			bytes += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		if errors.Is(err, fs.ErrNotExist) && path != dir {
			return nil // the node has just removed it
		}
		return err
	})
	return bytes, err
}

// ServeProfiles lets LiveHeap work. It is for StartMrpd's prepare.
func (m *Mrpd) ServeProfiles() error {
	for _, e := range m.Endpoints {
		n := m.Node(e.ID)
		n.Flags = append(n.Flags, "--pprof")
	}
	return nil
}

// LiveHeap has each node collect its garbage, and returns the most bytes that any has left.
// That includes the ballast by which mrpd paces its collector, so only differences mean much.
func (m *Mrpd) LiveHeap(ctx context.Context) (most int64, err error) {
	for _, e := range m.Endpoints {
		var page string
		for range 2 { // a sync.Pool outlasts one collection
			if _, page, err = e.Get(ctx, "/debug/pprof/heap?gc=1&debug=1"); err != nil {
				return 0, err
			}
		}
		heap, err := Sum(page, "# HeapAlloc =")
		if err != nil {
			return 0, err
		}
		most = max(most, int64(heap))
	}
	return most, nil
}
