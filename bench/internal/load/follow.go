package load

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
)

// A Feed is a Stream of one log that can be followed.
type Feed interface {
	Stream
	// Follow starts after the last message, and then calls started. It visits each new
	// message's number until ctx ends or it fails.
	Follow(ctx context.Context, started func(), visit func(seq uint64)) error
}

// Followed appends at a rate for a time. Each Sample runs from a message's sending to its
// delivery at the reader, and is dated by the sending, so that a reader which stalls drops none
// out of a Window. It fails unless every acknowledged message is delivered.
func Followed(ctx context.Context, writer, reader Feed, callers, size int, rate float64, length time.Duration) (Record, error) {
	type event struct {
		seq uint64
		at  time.Time
	}
	var (
		mu        sync.Mutex
		delivered []event // by rising seq
		following sync.WaitGroup
	)
	ctx, stop := context.WithCancelCause(ctx)
	defer following.Wait()
	defer stop(nil)
	started := make(chan struct{})
	following.Go(func() {
		stop(reader.Follow(ctx, func() { close(started) }, func(seq uint64) {
			mu.Lock()
			defer mu.Unlock()
			delivered = append(delivered, event{seq, time.Now()})
		}))
	})
	select {
	case <-started:
	case <-ctx.Done():
		return Record{}, context.Cause(ctx)
	}

	sent := make([][]event, callers)
	run := Start(ctx, callers, rate, func(ctx context.Context, caller int) error {
		data, at := newPayload(size).bytes(size), time.Now()
		place, err := writer.Append(ctx, caller, data)
		if err == nil {
			sent[caller] = append(sent[caller], event{place.Seq, at})
		}
		return err
	})
	err := Sleep(ctx, length)
	record := run.Stop()
	record.Samples = nil

	// find returns a message's delivery, and whether the reader has got that far.
	find := func(seq uint64) (d event, passed bool) {
		mu.Lock()
		defer mu.Unlock()
		i, _ := slices.BinarySearchFunc(delivered, seq, func(e event, seq uint64) int { return int(e.seq - seq) })
		if i == len(delivered) {
			return event{}, false
		}
		return delivered[i], true
	}
	giveUp := time.Now().Add(timeout)
	for _, s := range slices.Concat(sent...) {
		d, passed := find(s.seq)
		for ; !passed && err == nil && time.Now().Before(giveUp); d, passed = find(s.seq) {
			err = Sleep(ctx, 10*time.Millisecond)
		}
		if err != nil {
			return Record{}, err
		}
		if d.seq != s.seq {
			return Record{}, fmt.Errorf("message %d was acknowledged and not delivered", s.seq)
		}
		record.Samples = append(record.Samples, Sample{Done: s.at.Sub(run.began), Took: d.at.Sub(s.at)})
	}
	return record, err
}
