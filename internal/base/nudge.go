// Package base and the packages below it hold what every layer uses, and know nothing of
// rings or services.
package base

// Nudge wakes the goroutine that waits on a channel of capacity 1. It never blocks, and
// any number of calls before the receiver wakes count as one.
func Nudge(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}
