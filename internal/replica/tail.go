package replica

import (
	"context"
	"maps"

	"github.com/mrpd/mrpd/internal/base/wire"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/recovery"
)

// An Epoch says which histories of its rings a replica is in. Revisions that were shown in
// another Epoch may have been lost since.
type Epoch struct {
	Histories recovery.Histories
	// Since is the first revision after the later of those histories began, or zero if
	// neither ring has forked.
	Since uint64
}

func (e Epoch) append(b []byte) []byte {
	return wire.AppendUint(wire.AppendUints(b, e.Histories.Own, e.Histories.Shared), e.Since)
}

func readEpoch(r *wire.Reader) Epoch {
	return Epoch{recovery.Histories{Own: paxos.Ballot(r.Uint()), Shared: paxos.Ballot(r.Uint())}, r.Uint()}
}

// epoch needs a feed.
func (c *Core) epoch() Epoch {
	e := Epoch{Histories: c.recovery.Histories()}
	if e.Histories == (recovery.Histories{}) {
		return e
	}
	for _, id := range c.layout.rings {
		if fork := c.feed.Fork(id); fork.History != 0 && fork.History == e.Histories.Of(c.layout.service, id) {
			e.Since = max(e.Since, c.layout.revisions.First(merge.Position{Slot: fork.First, Ring: id}))
		}
	}
	return e
}

// withinEpoch raises the last revision that a replica has applied to just before its Epoch,
// once its rings have got there. Until then it reports that as coming. So a revision that is
// read now cannot be taken for one from before a loss, though nothing has been written since.
func (c *Core) withinEpoch(last uint64) (revision uint64, coming bool) {
	since := c.epoch().Since
	if last == 0 || last+1 >= since {
		return last, false
	}
	if start := c.layout.revisions.Position(since - 1); !c.applied(start) {
		c.feed.Reach(start)
		return last, true
	}
	return since - 1, false
}

// Tail runs one read-only command on any replica of a partition, and says which Epoch that was
// in. It is for following a partition, and needs feature level 2. Unlike ReadAt it takes
// when.Through on trust, so that must have come from a replica and not from a client.
func (h *Host) Tail(ctx context.Context, service string, epoch uint64, partition int, command []byte, when When) ([]byte, Epoch, error) {
	parts := []Part{{partition, [][]byte{command}}}
	s, err := h.checkParts(service, epoch, parts)
	if err != nil {
		return nil, Epoch{}, err
	}
	a := maps.Collect(h.readParts(ctx, s, epoch, when, parts))[0]
	results, err := a.ofRead()
	switch {
	case err != nil:
		return nil, Epoch{}, err
	case a.applied == 0:
		return nil, Epoch{}, unavailable(partitionName(service, partition) + " has yet to reach feature level 2")
	case len(results) != 1:
		return nil, Epoch{}, unavailable("a replica did not give one result for one command")
	}
	return results[0], a.epoch, nil
}
