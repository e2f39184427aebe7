package main

import (
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
)

// A progress counts keys, and keeps a line about them on standard error if that is a
// terminal. Its goroutine runs until end.
type progress struct {
	keys, bytes atomic.Int64
	stop        chan struct{}
	drawing     sync.WaitGroup
}

func newProgress(cmd *cobra.Command, verb string, wanted bool) *progress {
	p := &progress{stop: make(chan struct{})}
	if !wanted || !isTerminal(cmd.ErrOrStderr()) {
		return p
	}
	p.drawing.Go(func() {
		tick, began := time.NewTicker(200*time.Millisecond), time.Now()
		defer tick.Stop()
		for ending := ""; ending == ""; {
			select {
			case <-tick.C:
			case <-p.stop:
				ending = "\n"
			}
			cmd.PrintErrf("\r%s %d keys, %s, in %v\x1b[K%s", verb, p.keys.Load(), formatBytes(p.bytes.Load()), time.Since(began).Round(100*time.Millisecond), ending)
		}
	})
	return p
}

func (p *progress) add(keys, bytes int) {
	p.keys.Add(int64(keys))
	p.bytes.Add(int64(bytes))
}

func (p *progress) end() {
	close(p.stop)
	p.drawing.Wait()
}

// A meter counts bytes on one line of standard error, if that is a terminal.
type meter struct {
	to    io.Writer
	what  string
	bytes int64
	shown time.Time
}

func newMeter(cmd *cobra.Command, what string) *meter {
	if !isTerminal(cmd.ErrOrStderr()) {
		return &meter{to: io.Discard}
	}
	return &meter{to: cmd.ErrOrStderr(), what: what}
}

func (p *meter) add(n int) {
	if p.bytes += int64(n); time.Since(p.shown) > 100*time.Millisecond {
		p.shown = time.Now()
		fmt.Fprintf(p.to, "\r%s %s\x1b[K", formatBytes(p.bytes), p.what)
	}
}

func (p *meter) end() { fmt.Fprint(p.to, "\r\x1b[K") }
