package main

import (
	"math"
	"os"
	"runtime/debug"

	"github.com/mrpd/mrpd/internal/base/capacity"
)

// ballast is never touched, so it takes no memory. The collector counts it all
// the same, which keeps it from running all the time while the heap is small.
var ballast []byte

// tuneCollector lets the heap grow by 50 MiB plus 40% between collections, where Go
// would let it double: the store's values are most of it, and are cheap to scan. GOGC
// turns that off. In a container it also sets Go's soft limit. GOMEMLIMIT turns both off.
func tuneCollector() {
	if os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	if os.Getenv("GOGC") == "" {
		ballast = make([]byte, 128<<20)
		debug.SetGCPercent(40)
	}
	// A node meets the same error when it starts, and logs it.
	if limit, _ := capacity.ContainerMemory(); limit != math.MaxInt64 {
		debug.SetMemoryLimit(limit + int64(len(ballast)))
	}
}
