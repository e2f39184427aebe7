package fsutil

import (
	"os"

	"golang.org/x/sys/unix"
)

// Uncache gives up the page cache of a synced file that is unlikely to be read
// soon. A log that did not would push everything else out, and write each byte to
// cold memory. It is only advice, so it cannot fail.
func Uncache(path string) {
	if f, err := os.Open(path); err == nil {
		_ = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)
		_ = f.Close()
	}
}
