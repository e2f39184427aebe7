package mover

import (
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
)

// GaugeEvery is the pause between two rounds of a Gauge.
const GaugeEvery = 500 * time.Millisecond

// A Gauge counts the bytes that have moved, and estimates those that are left. It is apart from
// the Mover, which must not wait for partitions that have no part in its move.
type Gauge struct {
	Generation  uint64 // that the figures are for
	Moved, Left int64

	total      int64  // as last estimated
	measuredIn uint64 // one above the epoch of that estimate, or zero if there is none
	counting   bool   // the last count was of keys on the move
}

// Round brings the figures up to date, as far as the partitions answer within call each. It
// reports whether they will stay as they are until the table or the topology changes.
func (g *Gauge) Round(c Cluster, call time.Duration) (idle bool) {
	t := c.Table()
	if t.Generation != g.Generation {
		*g = Gauge{Generation: t.Generation, counting: g.counting}
	}
	done := settled(c.Service(), t)
	if done && !g.counting {
		return true
	}
	g.counting = !done
	moved, staged, counted := countMoved(c, t, call)
	if counted {
		g.Moved = moved
	}
	// Measuring costs the sources time, so an estimate stands until it is overtaken.
	if g.Moved >= g.total && g.measuredIn <= t.Epoch {
		if left, ok := measureLeft(c, t, call); ok {
			g.total, g.measuredIn = g.Moved+max(left-staged, 0), t.Epoch+1
		}
	}
	if g.Left = max(g.total-g.Moved, 0); done {
		g.Left = 0
	}
	return done
}

// countMoved also returns how many of the bytes have yet to switch, and so are still at their source.
func countMoved(c Cluster, t *ownership.Table, call time.Duration) (bytes, staged int64, ok bool) {
	for _, p := range t.Goal.Owners() {
		a, err := c.Ask(p, replica.MoveQuestion{Ring: topology.RingID(t.Member(p).Ring), Serial: t.Serial}, call)
		if err != nil {
			return 0, 0, false
		}
		bytes += int64(a.Imported)
		staged += int64(a.Copy.Bytes)
	}
	return bytes, staged, true
}

func measureLeft(c Cluster, t *ownership.Table, call time.Duration) (bytes int64, ok bool) {
	for _, tr := range t.Map.Transfers(t.Goal) {
		q := replica.MoveQuestion{Kind: replica.Measure, Ring: topology.RingID(t.Member(tr.Source).Ring), Serial: t.Serial, Transfer: tr, Limit: replica.NoLimit}
		a, err := c.Ask(tr.Source, q, call)
		if err != nil || a.Serial != t.Serial {
			return 0, false
		}
		bytes += a.Bytes
	}
	return bytes, true
}
