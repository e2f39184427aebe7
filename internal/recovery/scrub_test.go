package recovery

import (
	"hash/crc32"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mrpd/mrpd/services"
)

func TestAScrubKeepsToItsRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, content := emptyFolder(t), make([]byte, 3<<20)
		check(t, os.WriteFile(filepath.Join(f.FilesDir(), "a"), append(content, "appended since"...), 0o600))
		file := services.File{Name: "a", Size: int64(len(content)), Checksum: crc32.Checksum(content, castagnoli)}
		_, err := f.Save(t.Context(), Checkpoint{}, &fixedSnapshot{state: "state", files: []services.File{file}})
		check(t, err)
		began := time.Now()
		check(t, f.Scrub(t.Context(), 1<<20))
		if took := time.Since(began); took != 3*time.Second {
			t.Errorf("3 MiB at 1 MiB a second took %v of simulated time", took)
		}
	})
}

func TestAFileThatFailsAScrubIsNotSavedAgain(t *testing.T) {
	for name, damage := range map[string]func(path string) error{
		"changed":   func(path string) error { return os.WriteFile(path, []byte("BAD"), 0o600) },
		"cut short": func(path string) error { return os.Truncate(path, 1) },
		"deleted":   os.Remove,
	} {
		f := emptyFolder(t)
		saved := save(t, f, 1, "state", "good", "bad")
		check(t, damage(filepath.Join(f.FilesDir(), "bad")))
		found := f.Scrub(t.Context(), 1<<30)
		if _, err := f.Save(t.Context(), Checkpoint{}, saved); !IsLoss(found) || !IsLoss(err) {
			t.Errorf("%s: the scrub gives %v, and the next save %v", name, found, err)
		}
	}
}

func TestAFileThatIsFreedDuringAScrubIsNotDamage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, found := emptyFolder(t), make(chan error)
		save(t, f, 1, "state", "kept", "freed")
		go func() { found <- f.Scrub(t.Context(), 1) }()
		synctest.Wait() // it pauses in the first file
		save(t, f, 2, "state", "kept")
		check(t, os.Remove(filepath.Join(f.FilesDir(), "freed")))
		check(t, <-found)
	})
}
