// Package base and the packages below it hold what every layer uses, and know nothing of
// rings or services.
package base

import "context"

// Nudge wakes the goroutine that waits on a channel of capacity 1. It never blocks, and
// any number of calls before the receiver wakes count as one.
func Nudge(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

// Woken waits for a nudge, a tick or the like. It returns false if ctx has ended.
func Woken[T any](ctx context.Context, wake <-chan T) bool {
	select {
	case <-wake:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
