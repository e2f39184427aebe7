// Package linear records what clients saw of MRP-Store and dLog, and has Porcupine
// check that it is linearizable. Its models share no code with the services.
//
// The keys and logs that a history names must start empty, and nobody else may
// write to them. Commands that share no key are checked apart. Memory grows with the
// square of the commands checked together, and time can double with each write of
// unknown outcome: keep to some ten thousand, and retry under a session.
package linear

import (
	"math"
	"sync"
)

// A History is the commands C of some clients, with their results R. It orders events
// as they are recorded, so it needs no clock. It is safe for concurrent use.
type History[C, R any] struct {
	model model[C, R]

	mu     sync.Mutex
	events int64
	calls  []*Call[C, R]
}

// A Call is one command, with all its retries. Until End or Refused, its outcome is
// unknown: it may take effect at any later time, once, or never.
type Call[C, R any] struct {
	history      *History[C, R]
	client       int
	command      C
	result       *R
	refused      bool
	began, ended int64
}

const never = math.MaxInt64

// Begin records a valid command. Call it before the command is first sent.
func (h *History[C, R]) Begin(client int, command C) *Call[C, R] {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.events++
	c := &Call[C, R]{history: h, client: client, command: command, began: h.events, ended: never}
	h.calls = append(h.calls, c)
	return c
}

// End records the result, combined over all partitions, once it has arrived.
func (c *Call[C, R]) End(result R) {
	h := c.history
	h.mu.Lock()
	defer h.mu.Unlock()
	h.events++
	c.result, c.ended = &result, h.events
}

// Refused records that no attempt of the command has taken effect, or ever will.
func (c *Call[C, R]) Refused() {
	c.history.mu.Lock()
	defer c.history.mu.Unlock()
	c.refused = true
}

// telling returns copies of the calls that may have had an effect or seen one.
func (h *History[C, R]) telling() (calls []*Call[C, R]) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, c := range h.calls {
		if !c.refused && (c.result != nil || !h.model.readOnly(&c.command)) {
			calls = append(calls, new(*c))
		}
	}
	return calls
}
