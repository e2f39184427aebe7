package topology

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/ownership"
)

var servicePattern = regexp.MustCompile(`^[a-z][a-z0-9_-]{0,63}$`)

func builtIn(name string) bool { return name == StoreService || name == LogService }

// services reads them in the file's order, so that of two claims on a ring the
// later one is blamed.
func (p *parser) services(top map[string]value) []Service {
	declared := []value{top[StoreService], top[LogService]}
	for _, v := range top["services"].entries() {
		switch {
		case builtIn(v.name):
			v.report("%s is built in; declare it at the top level, not under services", v.name)
		case !servicePattern.MatchString(v.name):
			v.report("a service's name must be up to 64 characters from a-z, 0-9, _ and -, starting with a letter, not %.70q", v.name)
		default:
			declared = append(declared, v)
		}
	}
	slices.SortStableFunc(declared, func(a, b value) int { return cmp.Compare(a.line, b.line) })
	var services []Service
	for _, v := range declared {
		if v.node != nil {
			services = append(services, p.service(v))
		}
	}
	slices.SortFunc(services, func(a, b Service) int { return cmp.Compare(a.Name, b.Name) })
	return services
}

func (p *parser) service(v value) Service {
	s := Service{Name: v.name}
	keys := append([]string{"partitioning", "shared_ring", "checkpoint_every", "strict", "partitions"}, p.state("generation", "first_partitions", "shared_pending", "lanes")...)
	var f map[string]value
	switch s.Name {
	case StoreService:
		f = v.fields(slices.Concat(keys, []string{"quota", "history"}, p.state("quota_since", "first_quota"))...)
		history := f["history"].fields("time", "size")
		s.History = History{Time: time.Duration(history["time"].quantity(pastTimeRule)), Size: history["size"].quantity(pastSizeRule)}
		s.Quota, s.FirstQuota = f["quota"].quantity(quotaRule), f["first_quota"].quantity(quotaRule)
		s.QuotaSince = uint64(f["quota_since"].quantity(revisionRule))
	case LogService:
		f = v.fields(append(keys, "cache", "segments")...)
		s.Cache = f["cache"].quantity(cacheRule)
		s.SyncSegments = f["segments"].choice("async", "sync") == "sync"
	default:
		f = v.fields(keys...)
	}
	s.Range = f["partitioning"].choice("hash", "range") == "range"
	s.CheckpointEvery = time.Duration(f["checkpoint_every"].quantity(checkpointRule))
	s.Strict = f["strict"].boolean()
	s.Generation = uint64(f["generation"].quantity(revisionRule))
	shared := p.claim(f["shared_ring"], s.Name, "the shared ring of "+s.Name)
	if f["shared_pending"].boolean() {
		s.PendingRing = shared.ID
	} else {
		s.SharedRing = shared.ID
	}

	if f["partitions"].empty() {
		f["partitions"].report("%s has no partitions", s.Name)
	}
	items := f["partitions"].list("a partition")
	if len(items) > MaxPartitions {
		f["partitions"].report("%s has %d partitions; the limit is %d", s.Name, len(items), MaxPartitions)
	}
	hashed := !f["partitioning"].given || f["partitioning"].spells("hash")
	pinned := map[string]int{}
	for _, item := range items {
		id, part := p.partition(item, &s, hashed, pinned)
		s.Put(id, part)
		shared.replicas = append(shared.replicas, part.Replicas...)
	}
	shared.replicas = union(shared.replicas)
	s.StoredLanes = readLanes(f["lanes"], s.Rings())
	if s.Generation > 0 {
		s.Owners = firstOwners(f["first_partitions"], s.Range)
		s.checkKeepers(f["partitions"])
	}
	return s
}

// firstOwners reads the Table that a service began with.
func firstOwners(v value, ranged bool) *ownership.Table {
	first := Service{Range: ranged}
	for i, item := range v.list("a first partition") {
		f := item.fields("ring", "from")
		part := Partition{Ring: RingID(f["ring"].quantity(idRule)), From: f["from"].text()}
		inOrder := i == 0 && part.From == "" || i > 0 && (!ranged || part.From > first.Partitions[i-1].From)
		if part.Ring == 0 || !inOrder {
			item.report("a first partition needs a ring, and to start above the one before it")
		}
		first.Partitions = append(first.Partitions, part)
	}
	if n := len(first.Partitions); n == 0 || n > MaxPartitions {
		v.report("a service with a generation needs 1 to %d first_partitions", MaxPartitions)
		return ownership.First(ownership.ByHash(1), []uint32{0})
	}
	return first.FirstOwners()
}

// checkKeepers is for a service whose partitions have changed, so that their ids are in no order of keys.
func (s *Service) checkKeepers(v value) {
	if len(s.Keepers()) == 0 {
		v.report("%s has no partition that is to own keys", s.Name)
	} else if s.Range {
		spans := s.rangeMap().Spans
		distinct := slices.CompactFunc(slices.Clone(spans), func(a, b ownership.Span) bool { return a.From == b.From })
		if spans[0].From != "" || len(distinct) < len(spans) {
			v.report("each partition of %s must start at a key of its own, and one at the lowest", s.Name)
		}
	}
}

// partition reads the next partition of s, and its id. Neither hashed nor s.Range is set if
// the partitioning was unreadable. pinned holds the line of each log pinned so far.
func (p *parser) partition(v value, s *Service, hashed bool, pinned map[string]int) (int, Partition) {
	keys := []string{"ring", "replicas", "from"}
	if s.Name == LogService {
		keys = append(keys, "logs")
	}
	if s.Generation > 0 {
		keys = append(keys, "id", "standby", "retiring")
	}
	f := v.fields(append(keys, p.state("joining", "leaving")...)...)
	index := len(s.Partitions)
	if s.Generation > 0 {
		index = int(f["id"].quantity(quantity{unit: number, fallback: int64(index), min: int64(index), max: MaxPartitions - 1}))
	}
	ring := p.claim(f["ring"], s.Name, "the ring of a partition of "+s.Name)
	part := Partition{
		Ring: ring.ID, Replicas: union(nodeList(f["replicas"])), From: f["from"].text(),
		Joining: union(nodeList(f["joining"])), Leaving: union(nodeList(f["leaving"])),
		Standby: f["standby"].boolean(), Retiring: f["retiring"].boolean(),
	}
	ring.replicas = slices.Clone(part.Replicas)

	if !f["ring"].given {
		v.report("this partition has no ring")
	}
	if f["replicas"].empty() {
		f["replicas"].report("this partition has no replicas")
	}
	if len(part.Leaving) > 0 && len(part.Staying()) == 0 {
		f["leaving"].report("every replica of this partition is leaving")
	}
	switch from := f["from"]; {
	case hashed && part.From != "":
		from.report("from needs partitioning: range, and %s is partitioned by hash", s.Name)
	case !s.Range || s.Generation > 0:
	case index == 0 && part.From != "":
		from.report("the first partition starts at the lowest key; leave from out")
	case index > 0 && !from.given:
		from.report("with range partitioning, each partition after the first needs from: KEY")
	case index > 0 && part.From != "" && part.From <= s.Partitions[index-1].From:
		from.report("from must rise in byte order, and %.60q does not come after %.60q", part.From, s.Partitions[index-1].From)
	}
	for _, item := range f["logs"].list("a log's name") {
		name := item.text()
		if first, ok := pinned[name]; ok {
			item.report("log %.60q is pinned twice; the first is on line %d", name, first)
		} else if name != "" {
			pinned[name] = item.line
			part.Logs = append(part.Logs, name)
		}
	}
	slices.Sort(part.Logs)
	return index, part
}

// claim gives the ring that v names to a service. If v is absent or wrong, it
// returns a ring of id 0 that is in no cluster.
func (p *parser) claim(v value, service, use string) *declaredRing {
	id := RingID(v.quantity(idRule))
	switch r := p.rings[id]; {
	case r == nil:
		if id != 0 && p.idsKnown {
			v.report("%s names ring %d, which is not declared under rings", service, id)
		}
	case r.Service != "":
		v.report("ring %d is used twice; it is already %s", id, r.use)
	default:
		r.Service, r.use = service, fmt.Sprintf("%s (line %d)", use, v.line)
		return r
	}
	return new(declaredRing)
}
