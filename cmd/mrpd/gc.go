package main

import (
	"os"
	"runtime/debug"
)

// ballast is never touched, so it takes no memory. The collector counts it all
// the same, which keeps it from running all the time while the heap is small.
var ballast []byte //nolint:unused // only its size matters

// tuneCollector lets the heap grow by 50 MiB plus 40% between collections, where Go
// would let it double: the store's values are most of it, and are cheap to scan.
// GOGC or GOMEMLIMIT turns this off.
func tuneCollector() {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		ballast = make([]byte, 128<<20)
		debug.SetGCPercent(40)
	}
}
