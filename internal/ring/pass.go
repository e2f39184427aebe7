package ring

import (
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/mrpd/mrpd/internal/base"
)

// An input changes a ring's core at once, but its output waits for the end of a pass. Then
// each ring that has had inputs is flushed once, each disk is woken once, and each connection
// gets one write. So many rings share the system calls and wake-ups that one ring needs.
//
// What a connection has received is a pass, and so are a disk commit's completions and a tick.
// Passes may overlap, and the first to end flushes for all.
type passes struct {
	mu      sync.Mutex
	open    int     // passes under way that have yet to take stepped
	stepped []*Ring // those with inputs since their last flush, each once

	requests atomic.Int64  // submitted runs and syncs that wait for their outcomes
	gather   chan struct{} // wakes the gatherer
}

// Pass calls inputs, which may call Submit, StartSync and Ask on any number of rings, and must
// neither block nor wait for their outcomes. It then carries out what they have led to.
func (h *Host) Pass(inputs func()) {
	h.passes.mu.Lock()
	h.passes.open++
	h.passes.mu.Unlock()
	defer h.endPass() // after a panic too, or every later input would wait for a tick
	inputs()
}

func (h *Host) endPass() {
	var room [64]*Ring
	// The first round may ask other rings to skip, and the second sends those questions along.
	for _, closing := range [...]bool{false, true} {
		for _, r := range h.passes.take(room[:0], closing) {
			r.flush()
		}
		h.askForPromises()
	}
	h.flushGate()
	h.wakeDisks()
	h.cfg.Transport.Flush()
}

// take moves the rings that need a flush to into.
func (p *passes) take(into []*Ring, closing bool) []*Ring {
	p.mu.Lock()
	defer p.mu.Unlock()
	if closing {
		p.open--
	}
	into = append(into, p.stepped...)
	clear(p.stepped)
	p.stepped = p.stepped[:0]
	return into
}

// flushSoon sees to it that a ring which has had an input is flushed. A lone request is
// carried out by its caller, which is quickest. Where there are others, more are likely to
// be on their way, and the gatherer makes one pass of them.
func (h *Host) flushSoon(r *Ring) {
	p := &h.passes
	p.mu.Lock()
	p.stepped = append(p.stepped, r)
	inPass := p.open > 0
	p.mu.Unlock()
	switch {
	case inPass:
	case p.requests.Load() > 1:
		base.Nudge(p.gather)
	default:
		h.Pass(func() {})
	}
}

// gatherer runs until the Host is closed. It waits for no timer, but only lets the goroutines
// that are ready to run go first.
func (h *Host) gatherer() {
	for {
		select {
		case <-h.ctx.Done():
			return
		case <-h.passes.gather:
			runtime.Gosched()
			h.Pass(func() {})
		}
	}
}

func (h *Host) wakeDisks() {
	for _, d := range *h.disks.Load() {
		d.Wake()
	}
}
