package recovery

import (
	"maps"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/merge"
)

// Peers is the last report of each replica of one partition, a replica's own among
// them. Times are readings of a monotonic clock.
type Peers struct {
	order    merge.Order
	tuning   Tuning
	replicas []topology.NodeID
	heard    map[topology.NodeID]heard
}

type heard struct {
	Report
	at time.Duration
}

// NewPeers returns Peers that has heard nothing.
func NewPeers(order merge.Order, tuning Tuning, replicas []topology.NodeID) *Peers {
	return &Peers{order, tuning, replicas, map[topology.NodeID]heard{}}
}

// SetReplicas follows a change in the topology. A replica that goes deletes its checkpoint.
func (p *Peers) SetReplicas(replicas []topology.NodeID) {
	p.replicas = replicas
	maps.DeleteFunc(p.heard, func(id topology.NodeID, _ heard) bool { return !slices.Contains(replicas, id) })
}

// Hear records a report, and returns false if it is not from one of the replicas.
func (p *Peers) Hear(now time.Duration, from topology.NodeID, r Report) bool {
	known := slices.Contains(p.replicas, from)
	if known {
		p.heard[from] = heard{r, now}
	}
	return known
}

// Last returns a replica's last report, and whether that is recent enough to count.
func (p *Peers) Last(now time.Duration, id topology.NodeID) (r Report, fresh bool) {
	h, ok := p.heard[id]
	return h.Report, ok && now-h.at <= p.tuning.Fresh
}

func (p *Peers) majority() int { return len(p.replicas)/2 + 1 }

// silent returns the replicas that have not said what they hold.
func (p *Peers) silent(now time.Duration) []topology.NodeID {
	return slices.DeleteFunc(slices.Clone(p.replicas), func(id topology.NodeID) bool {
		r, fresh := p.Last(now, id)
		return fresh && r.Phase != Loading
	})
}

// Sources returns the replicas whose checkpoints meet a need, the most up to date
// first, for a replica that has been asking for the time waited.
//
// It returns none before it has a recovery quorum: a majority that hold checkpoints,
// which meets every trim quorum. A replica with none may have lost one, and does not
// count. Once all have answered, or patience is out, it takes what there is. That is
// safe, because a reader is told of any gap in the log.
func (p *Peers) Sources(now, waited time.Duration, need Need) []topology.NodeID {
	var sources []topology.NodeID
	holders := 0
	for _, id := range p.replicas {
		if r, fresh := p.Last(now, id); fresh && r.Checkpoint.Exists() {
			if holders++; need.MetBy(p.order, r.Checkpoint) {
				sources = append(sources, id)
			}
		}
	}
	if holders < p.majority() && len(p.silent(now)) > 0 && waited < p.tuning.Patience {
		return nil
	}
	slices.SortStableFunc(sources, func(a, b topology.NodeID) int {
		return compare(p.order, p.heard[b].Checkpoint, p.heard[a].Checkpoint)
	})
	return sources
}

// Vote returns the vote for going on into new histories: for the most advanced
// checkpoint of all. It names no node while any replica has yet to stop at that fork,
// and returns those too.
func (p *Peers) Vote(now time.Duration, into Histories) (vote Vote, missing []topology.NodeID) {
	var best Checkpoint
	for _, id := range p.replicas {
		switch r, fresh := p.Last(now, id); {
		case !fresh || r.Vote.Into != into:
			missing = append(missing, id)
		case compare(p.order, r.Checkpoint, best) > 0:
			best, vote = r.Checkpoint, Vote{into, id, r.Checkpoint.Position}
		}
	}
	if len(missing) > 0 || !best.Exists() {
		return Vote{Into: into}, missing
	}
	return vote, nil
}

// Unanimous reports whether every replica has cast this vote.
func (p *Peers) Unanimous(now time.Duration, vote Vote) bool {
	return !slices.ContainsFunc(p.replicas, func(id topology.NodeID) bool {
		r, fresh := p.Last(now, id)
		return !fresh || r.Vote != vote
	})
}
