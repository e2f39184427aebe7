package ring

import (
	"time"

	"github.com/mrpd/mrpd/internal/paxos"
)

// Pause is paxos.Core.Pause for all of the node's rings.
func (h *Host) Pause(id uint64, lasts time.Duration) {
	h.each(func(c *paxos.Core) { c.Pause(id, lasts) })
}

// Resume ends a Pause.
func (h *Host) Resume(id uint64) { h.each(func(c *paxos.Core) { c.Resume(id) }) }
