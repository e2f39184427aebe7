package change

import (
	"fmt"
	"slices"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ownership"
)

// A repartition is a service whose keys a file places otherwise than the cluster does.
type repartition struct {
	survey    *registry.Survey
	file      *topology.Cluster
	was, want *topology.Service // want has was's ids
}

func (q Request) repartitions(s *registry.Survey) (all []repartition) {
	aligned := s.Cluster.Aligned(q.Target)
	for _, was := range s.Cluster.Services {
		want := aligned.Service(was.Name)
		if want == nil || want.Range != was.Range { // other checks refuse those
			continue
		}
		sameKeys := func(a, b int) bool { return a == b && was.Partitions[a].From == want.Partitions[b].From }
		if inTransit(was) || !slices.EqualFunc(was.IDs(), want.IDs(), sameKeys) {
			all = append(all, repartition{s, q.Target, &was, want})
		}
	}
	return all
}

// refusals says why the keys cannot move.
func (r repartition) refusals() []string {
	name := r.was.Name
	if name == topology.LogService {
		return []string{"the partitions of the log cannot change: each log's files stay with the partition that it was created in"}
	}
	if err := r.survey.Cluster.Level.Require(topology.Level2, "a change to the partitions of "+name); err != nil {
		return []string{err.Error()}
	}
	if r.want.SharedRing == 0 {
		return []string{fmt.Sprintf("the partitions of %s can change only if it has a shared_ring, which orders the move; add one to this file", name)}
	}
	if len(r.want.Partitions) > topology.MaxPartitions {
		return []string{fmt.Sprintf("%s would have more than %d partitions until the old ones are gone; remove those first", name, topology.MaxPartitions)}
	}
	for _, p := range r.was.Partitions {
		for i, replica := range replicaReports(r.survey, p) {
			if replica.Immovable {
				return []string{fmt.Sprintf("the partitions of %s cannot change: its state machine on node %d is no services.Mover, and so cannot hand keys over", name, p.Replicas[i])}
			}
		}
	}
	return r.checkQuota()
}

// unreported waits for the reports that refusals goes by. During a change one will do, since
// the reason for changing course may be that a partition is down.
func (r repartition) unreported() (waits []string) {
	for _, id := range r.was.Keepers() {
		if _, known := r.size(id); !known {
			waits = append(waits, fmt.Sprintf("a replica of %s partition %d to serve", r.was.Name, id))
		} else if r.survey.Target != nil {
			return nil
		}
	}
	return waits
}

// size returns the bytes in a partition, if a replica serves.
func (r repartition) size(partition int) (bytes int64, known bool) {
	for _, replica := range replicaReports(r.survey, r.was.Partitions[partition]) {
		if replica.Serving {
			bytes, known = max(bytes, replica.Bytes), true
		}
	}
	return bytes, known
}

// sizes returns the bytes in each partition, and their sum. They are known only while no key is moving.
func (r repartition) sizes() (each map[int]int64, total int64, known bool) {
	each = map[int]int64{}
	for _, id := range r.was.Keepers() {
		if each[id], known = r.size(id); !known {
			return nil, 0, false
		}
		total += each[id]
	}
	return each, total, settled(r.survey, r.was)
}

// ranges returns how a service that is partitioned by range places keys, once none is moving.
func ranges(s *topology.Service) ownership.Map { return s.Aim(new(ownership.Table)).Goal }

// heirs returns, for each partition that has a range, the partitions that the file gives any of it.
// The reports do not say how its bytes lie within the range, since keys stay out of the registry.
func (r repartition) heirs() map[int][]int {
	heirs, from, to := map[int][]int{}, ranges(r.was).Spans, ranges(r.want).Spans
	for i, old := range from {
		for j, next := range to {
			startsBeforeEnd := i == len(from)-1 || next.From < from[i+1].From
			endsAfterStart := j == len(to)-1 || to[j+1].From > old.From
			if startsBeforeEnd && endsAfterStart {
				heirs[old.Owner] = append(heirs[old.Owner], next.Owner)
			}
		}
	}
	return heirs
}

// checkQuota refuses a change that is sure to put more into a partition than it may hold.
func (r repartition) checkQuota() []string {
	each, total, known := r.sizes()
	if !known || r.want.Quota == 0 {
		return nil
	}
	fullest := total / int64(len(r.want.IDs()))
	if r.was.Range {
		whole := map[int]int64{}
		for id, heirs := range r.heirs() {
			if len(heirs) == 1 {
				whole[heirs[0]] += each[id]
			}
		}
		for id, bytes := range whole {
			if bytes > each[id] { // else it may be over the quota already, but gains nothing
				fullest = max(fullest, bytes)
			}
		}
	}
	if fullest <= r.want.Quota {
		return nil
	}
	return []string{fmt.Sprintf("a partition of %s would hold about %s or more, and the quota is %s; raise that in this file, or delete keys first",
		r.was.Name, base.FormatBytes(fullest), base.FormatBytes(r.want.Quota))}
}

// describe says what the file's differences do not: what is at risk, which partitions stay after all,
// and how much moves.
func (r repartition) describe() (lines []string) {
	rings := slices.Concat(r.survey.Cluster.Rings, r.file.Rings)
	if i := slices.IndexFunc(rings, func(ring topology.Ring) bool { return ring.Service == r.was.Name && ring.Storage != topology.Sync }); i >= 0 {
		lines = append(lines, fmt.Sprintf("warning: ring %d has storage %s. If a majority of it loses data during the move, keys can be lost "+
			"and %s may need restoring, so take a backup first", rings[i].ID, rings[i].Storage, r.was.Name))
	}
	for _, id := range r.want.IDs() {
		if r.was.Has(id) && r.was.Partitions[id].Retiring {
			lines = append(lines, fmt.Sprintf("%s partition %d stays, and gets its keys back", r.was.Name, id))
		}
	}
	each, total, known := r.sizes()
	if !known {
		return append(lines, r.was.Name+": keys move; how many is known only while every partition serves and none are moving")
	}
	amount := "about " + base.FormatBytes(int64(r.movingShare()*float64(total)))
	if r.was.Range {
		amount = r.movingRanges(each)
	}
	return append(lines, fmt.Sprintf("%s: of its %s, %s will move", r.was.Name, base.FormatBytes(total), amount))
}

// movingShare is the part of a hashed service's keys that moves. A partition that stays keeps the
// smaller of its old share and its new one.
func (r repartition) movingShare() float64 {
	before := r.was.Keepers()
	staying := slices.DeleteFunc(r.want.IDs(), func(id int) bool { return !slices.Contains(before, id) })
	return 1 - float64(len(staying))/float64(max(len(before), len(r.want.IDs())))
}

func (r repartition) movingRanges(sizes map[int]int64) string {
	var least, most int64
	for id, heirs := range r.heirs() {
		switch {
		case !slices.Contains(heirs, id):
			least, most = least+sizes[id], most+sizes[id]
		case len(heirs) > 1:
			most += sizes[id]
		}
	}
	switch least {
	case most:
		return "about " + base.FormatBytes(most)
	case 0:
		return "up to " + base.FormatBytes(most)
	}
	return base.FormatBytes(least) + " to " + base.FormatBytes(most)
}
