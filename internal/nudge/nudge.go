// Package nudge wakes a goroutine that waits on a channel.
package nudge

// Send fills a channel of capacity 1, if it is empty. It never blocks, and any number
// of calls before the receiver wakes count as one.
func Send(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}
