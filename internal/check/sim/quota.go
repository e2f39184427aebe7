package sim

import (
	"fmt"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/keeper"
	"github.com/mrpd/mrpd/internal/replica"
)

// roomyQuota is never reached. The other quotas of a run have room for a few keys.
const roomyQuota = 1 << 20

// keepChangingQuota has an operator change the store's quota, which the keepers pass on. The last
// is roomy, so that any move can end.
func (l *serviceLoad) keepChangingQuota() {
	w := l.world
	l.hasQuota = true
	set := func(quota int64) {
		w.Count("quota changed")
		w.apply(func(target *topology.Cluster) { target.Services[0].Quota = quota })
	}
	for at := w.Between(0, time.Second); at < w.faultsLast; at += w.Between(0, 4*time.Second) {
		w.After(at, func() { set(Pick[int64](w.Rand, 0, 100, 150, 250)) })
	}
	w.After(w.faultsLast, func() { set(roomyQuota) })
}

// hasOldQuota answers by the last look at the replica, and takes another.
func (r *runner) hasOldQuota() bool {
	if r.service().QuotaSince == 0 {
		return false
	}
	query := storecmd.Command{Kind: storecmd.Usage, Format2: true}
	r.step(func(c *replica.Core) {
		c.Read(&replica.Read{Commands: [][]byte{query.Encode()}, RoutedBy: replica.AnyEpoch, Unsynced: true, Token: func(read *replica.Read) {
			if read.Err == nil {
				result, err := query.Answer(read.Results)
				r.world.must(err)
				r.usage = result.Usage[0]
			}
		}})
	})
	return !keeper.HasQuota(r.usage, r.service())
}

// underOldQuota names a replica that lacks the store's quota, if there is one.
func (l *serviceLoad) underOldQuota() string {
	for _, p := range l.current() {
		for _, id := range p.replicas() {
			if r := l.runner(id, p.index); r.hasOldQuota() {
				return fmt.Sprintf("node %d has %+v in %s", id, r.usage, p.name())
			}
		}
	}
	return ""
}
