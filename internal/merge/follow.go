package merge

import (
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// Follow has the next batch of ring come after p, a position that a client may have seen.
//
// The clock jumps no further than it must, counting the lead. If it took its lead on top
// of p, two rings with a lead could overtake each other in turn, without end.
func (l *Leveler) Follow(now time.Duration, o Order, ring topology.RingID, p Position) {
	l.Jump(now, p.Slot-min(p.Slot, l.lead))
	l.floor = max(l.floor, o.Through(p, ring))
}
