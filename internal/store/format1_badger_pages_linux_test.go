package store

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

func TestFinishedFilesDoNotStayResident(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	l := openNode(t, dir, withBadger).open(1, topology.Async)
	// resident returns the KiB of the first value-log file that are mapped in.
	resident := func() (kib int) {
		smaps, err := os.ReadFile("/proc/self/smaps")
		check(t, err)
		_, rest, _ := strings.Cut(string(smaps), dir+"/disk/async/000001.vlog\n")
		_, rest, _ = strings.Cut(rest, "Rss:")
		_, err = fmt.Sscan(rest, &kib)
		check(t, err)
		return kib
	}
	const size = 512 << 10
	l.write(paxos.Write{Entries: entries(1, 80, size)})
	await(t, "the pages to be released", func() bool {
		l.backend.(*badgerLog).db.touch(releaseEvery)
		return resident() == 0
	})
	if got, err := l.Read(1, 1, 0); err != nil || !sameEntries(got, entries(1, 1, size)) {
		t.Errorf("after the release: %v", err)
	}
}
