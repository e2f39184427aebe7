package store

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/paxos"
)

var benchSizes = []int{1 << 10, 32 << 10, 512 << 10}

// measure reports the whole process's CPU time too.
func measure(b *testing.B, size int, op func(i paxos.Instance)) {
	cpu := func() int64 {
		var use syscall.Rusage
		check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &use))
		return use.Utime.Nano() + use.Stime.Nano()
	}
	b.SetBytes(int64(size))
	b.ReportAllocs()
	before := cpu()
	for i := paxos.Instance(1); b.Loop(); i++ {
		op(i)
	}
	b.ReportMetric(float64(cpu()-before)/float64(b.N), "cpu-ns/op")
}

// BenchmarkCommit waits for each entry before it writes the next.
func BenchmarkCommit(b *testing.B) {
	for _, engine := range []Engine{journalEngine, Segments, Badger} {
		for _, mode := range []topology.Storage{topology.Sync, topology.Async} {
			for _, size := range benchSizes {
				b.Run(fmt.Sprint(engine, "/", mode, "/", size), func(b *testing.B) {
					l := openNode(b, b.TempDir(), Options{Engine: engine}).open(1, mode)
					measure(b, size, func(i paxos.Instance) { l.write(paxos.Write{Entries: entries(i, 1, size)}) })
				})
			}
		}
	}
}

// BenchmarkManyRings commits 32 entries at a time, spread over more and more rings.
func BenchmarkManyRings(b *testing.B) {
	for _, rings := range []int{1, 32} {
		b.Run(fmt.Sprint(rings), func(b *testing.B) {
			n, each := openNode(b, b.TempDir(), Options{Engine: journalEngine}), 32/rings
			logs := n.openMany(rings, topology.Sync)
			measure(b, 32<<10, func(i paxos.Instance) {
				writeTogether(logs, paxos.Write{Entries: entries((i-1)*paxos.Instance(each)+1, each, 1<<10)})
			})
		})
	}
}

// BenchmarkPlainFile is the yardstick for a synced commit.
func BenchmarkPlainFile(b *testing.B) {
	for _, size := range benchSizes {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			f, err := os.Create(filepath.Join(b.TempDir(), "log"))
			check(b, err)
			defer f.Close()
			measure(b, size, func(paxos.Instance) {
				_, err := f.Write(noise()[:size])
				check(b, err)
				check(b, f.Sync())
			})
		})
	}
}

func BenchmarkRead(b *testing.B) {
	for _, size := range benchSizes {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			l := openNode(b, b.TempDir(), Options{Engine: journalEngine}).open(1, topology.Async)
			count := 32 << 20 / size
			l.write(paxos.Write{Entries: entries(1, count, size)})
			measure(b, size, func(i paxos.Instance) {
				i = 1 + i%paxos.Instance(count)
				_, err := l.Read(i, i, 0)
				check(b, err)
			})
		})
	}
}
