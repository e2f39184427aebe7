//go:build !chaos

package base

import "time"

// Wall returns the wall clock that slots go by, given time.Now. `make chaos` builds a wrong one.
func Wall(now time.Time) time.Time { return now }
