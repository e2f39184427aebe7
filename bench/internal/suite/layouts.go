package suite

import (
	"cmp"
	"fmt"
	"strings"
	"time"
)

// groupFile is plain group 1 on three nodes, with more settings for its ring.
func groupFile(settings string) string {
	return fmt.Sprintf("rings:\n  - {id: 1, acceptors: [1, 2, 3], %s}\n", settings)
}

// sharedRing is the id of every service's shared ring. Partitions have rings from 1.
const sharedRing = 100

// plainRingsFile is plain groups 1 to n on three nodes.
func plainRingsFile(n int) string {
	var file strings.Builder
	file.WriteString("rings:\n")
	for id := 1; id <= n; id++ {
		fmt.Fprintf(&file, "  - {id: %d, acceptors: [1, 2, 3]}\n", id)
	}
	return file.String()
}

// A layout is a store on three nodes. The zero layout is the one that mrpd ships: strict, with
// two partitions and a shared ring.
type layout struct {
	partitions  int   // 0 for two
	independent bool  // it has no shared ring, for which a single partition has no use either
	growing     bool  // it has a shared ring even with a single partition
	loose       bool  // it is not strict
	history     int64 // bytes for each partition; 0 for the default
}

// file returns the cluster file. If disks are named, each ring is on the next of them.
func (l layout) file(disks ...string) string {
	rings, store, n := "rings:\n", "store:\n  partitions:\n", cmp.Or(l.partitions, 2)
	addRing := func(id int) {
		disk := ""
		if len(disks) > 0 {
			disk, disks = ", disk: "+disks[0], disks[1:]
		}
		rings += fmt.Sprintf("  - {id: %d, acceptors: [1, 2, 3]%s}\n", id, disk)
	}
	for id := 1; id <= n; id++ {
		addRing(id)
		store += fmt.Sprintf("    - {ring: %d, replicas: [1, 2, 3]}\n", id)
	}
	if l.growing || !l.independent && n > 1 {
		addRing(sharedRing)
		store += fmt.Sprintf("  shared_ring: %d\n", sharedRing)
	}
	if !l.loose {
		store += "  strict: true\n"
	}
	if l.history > 0 {
		store += fmt.Sprintf("  history: {size: %d}\n", l.history)
	}
	return rings + store
}

// logFile is a dLog on three nodes with a shared ring, and a partition for each log.
// With ownDisks, each partition's ring is on a disk of the log's name.
func logFile(logs []string, ownDisks bool) string {
	var rings, partitions strings.Builder
	for i, name := range logs {
		disk := ""
		if ownDisks {
			disk = ", disk: " + name
		}
		fmt.Fprintf(&rings, "  - {id: %d, acceptors: [1, 2, 3]%s}\n", i+1, disk)
		fmt.Fprintf(&partitions, "    - {ring: %d, replicas: [1, 2, 3], logs: [%s]}\n", i+1, name)
	}
	return fmt.Sprintf("rings:\n%s  - {id: %d, acceptors: [1, 2, 3]}\nlog:\n  shared_ring: %[2]d\n  partitions:\n%s",
		&rings, sharedRing, &partitions)
}

func logNames(n int) (names []string) {
	for i := range n {
		names = append(names, fmt.Sprint("log", i+1))
	}
	return names
}

// regionsFile is a store with a partition on nodes r1, r2 and r3 of each region r,
// for the keys that start with regionPrefix(r). If global is set, it has a shared ring
// with that lead, whose acceptors are in up to three regions.
func regionsFile(regions int, global bool, lead time.Duration) string {
	var rings, store strings.Builder
	acceptors := []int{11, 12, 13}
	for r := 1; r <= regions; r++ {
		nodes, from := fmt.Sprintf("[%d1, %[1]d2, %[1]d3]", r), ""
		if r > 1 {
			from = ", from: " + regionPrefix(r)
		}
		fmt.Fprintf(&rings, "  - {id: %d, acceptors: %s}\n", r, nodes)
		fmt.Fprintf(&store, "    - {ring: %d, replicas: %s%s}\n", r, nodes, from)
		if r <= len(acceptors) {
			acceptors[r-1] = 10*r + 1
		}
	}
	if global {
		fmt.Fprintf(&rings, "  - {id: %d, acceptors: [%d, %d, %d], lead: %dus}\n",
			sharedRing, acceptors[0], acceptors[1], acceptors[2], lead.Microseconds())
		fmt.Fprintf(&store, "  shared_ring: %d\n", sharedRing)
	}
	return fmt.Sprintf("rings:\n%sstore:\n  partitioning: range\n  partitions:\n%s", &rings, &store)
}

func regionPrefix(region int) string { return fmt.Sprintf("region%d/", region) }
