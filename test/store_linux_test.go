package test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/store"
	"github.com/mrpd/mrpd/test/harness"
)

// These test an acceptor's storage where it takes a real file system to see what it does.

// withDisk opens a data folder on the volume for the length of use.
func (v *volume) withDisk(use func(*store.Disk)) {
	v.t.Helper()
	folder, err := store.OpenFolder(filepath.Join(v.dir, "node"), 1)
	must(v.t, err)
	defer func() { must(v.t, folder.Close()) }()
	must(v.t, folder.Raise(topology.NewestLevel))
	disk, err := store.OpenDisk(folder, "", store.Options{Logger: slog.New(slog.DiscardHandler)})
	must(v.t, err)
	defer func() { must(v.t, disk.Close()) }()
	use(disk)
}

// importMessages gives ring 1 a log, with one commit for each message.
func importMessages(t *testing.T, disk *store.Disk, mode topology.Storage, messages ...[]byte) {
	t.Helper()
	must(t, disk.Import(t.Context(), 1, mode, func(write func(paxos.Write) error) (err error) {
		g := paxos.NewGenesis(0, 0, paxos.Names{})
		last := g.Flush()
		err = write(last)
		for _, m := range messages {
			g.Add(last.Snapshot.Decided.Slot+1, 0, m)
			last = g.Flush()
			err = errors.Join(err, write(last))
		}
		return err
	}))
}

func openRing(t *testing.T, disk *store.Disk, mode topology.Storage) paxos.Stored {
	t.Helper()
	_, stored, err := disk.Open(1, mode, func(uint64, error) {})
	must(t, err)
	return stored
}

// A seed that came back would pass for the log of a ring that has long gone on.
func TestAUsedSeedStaysGoneAfterAPowerLoss(t *testing.T) {
	t.Parallel()
	v := newVolume(t)
	v.withDisk(func(disk *store.Disk) { importMessages(t, disk, topology.Memory, []byte("restored")) })
	for _, want := range []uint64{1, 0} {
		v.withDisk(func(disk *store.Disk) {
			if got := openRing(t, disk, topology.Memory).Snapshot.Decided.Seq; got != want {
				t.Fatalf("the ring opens with %d messages, want %d", got, want)
			}
		})
		v.losePower()
	}
}

// After a failed sync, the page cache holds bytes that the disk does not.
func TestAStartReadsTheDiskAndNotThePageCache(t *testing.T) {
	t.Parallel()
	v, mark := newVolume(t), []byte("only in the cache")
	v.withDisk(func(disk *store.Disk) { importMessages(t, disk, topology.Sync, bytes.Repeat(mark, 2)) })

	image, err := os.OpenFile(v.image, os.O_RDWR, 0)
	must(t, err)
	defer image.Close()
	chunk := make([]byte, 1<<20)
	for offset, at := int64(0), -1; at < 0; offset += int64(len(chunk)) {
		_, err := io.ReadFull(image, chunk)
		must(t, err)
		if at = bytes.Index(chunk, mark); at >= 0 {
			_, err = image.WriteAt([]byte("X"), offset+int64(at))
			must(t, err)
		}
	}
	v.withDisk(func(disk *store.Disk) {
		if !openRing(t, disk, topology.Sync).Promise.Forgot {
			t.Error("the acceptor would vote for bytes that are not on its disk")
		}
	})
}

func TestFinishedSegmentsLeaveThePageCache(t *testing.T) {
	t.Parallel()
	v, segment := newVolume(t), make([]byte, 16<<20)
	v.withDisk(func(disk *store.Disk) {
		importMessages(t, disk, topology.Sync, segment, segment, segment, []byte("in the fourth file"))
		must(t, harness.Eventually(within(t, patience), func() error {
			if n := cachedPages(t, filepath.Join(v.dir, "node", "disk", "journal", "0000000000000001.seg")); n > 0 {
				return fmt.Errorf("%d pages of the first file are cached", n)
			}
			return nil
		}))
	})
}

// cachedPages counts those among a file's first 16 MiB, and reads none.
func cachedPages(t *testing.T, path string) int {
	t.Helper()
	file, err := os.Open(path)
	must(t, err)
	defer file.Close()
	mapped, err := unix.Mmap(int(file.Fd()), 0, 16<<20, unix.PROT_READ, unix.MAP_SHARED)
	must(t, err)
	defer func() { must(t, unix.Munmap(mapped)) }()
	pages := make([]byte, len(mapped)/os.Getpagesize())
	if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapped[0])), uintptr(len(mapped)), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
		t.Fatal(errno)
	}
	return len(pages) - bytes.Count(pages, []byte{0})
}
