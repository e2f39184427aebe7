package topology

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/mrpd/mrpd/internal/ownership"
)

// Marshal returns the canonical cluster file, which Parse reads back as c. Every
// default is written out, so that a later change of a default cannot alter a
// stored cluster, except those of keys that level 1 does not know. Its version is
// the feature level.
func (c *Cluster) Marshal() []byte {
	out := fmt.Appendf(nil, "version: %d\n\nrings:\n", c.Level.Number())
	for i := range c.Rings {
		out = fmt.Appendf(out, "  - id: %d\n%s", c.Rings[i].ID, c.Rings[i].settings().block("    "))
	}
	var own []byte
	for i := range c.Services {
		if s := &c.Services[i]; builtIn(s.Name) {
			out = s.appendBlock(append(out, '\n'), s.Name, "")
		} else {
			own = s.appendBlock(own, quote(s.Name), "  ")
		}
	}
	if own != nil {
		out = fmt.Appendf(out, "\nservices:\n%s", own)
	}
	if len(c.Retired) > 0 {
		out = fmt.Appendf(out, "\nretired: %s\n", formatIDs(c.Retired))
	}
	return fmt.Appendf(out, "\nmerge: %s\nlimits: %s\n", c.Merge.settings().flow(), c.Limits.settings().flow())
}

// Equal reports whether two clusters mean the same. Either may be nil.
func (c *Cluster) Equal(other *Cluster) bool {
	if c == nil || other == nil {
		return c == other
	}
	// Most calls compare a cluster with its clone, which needs no marshalling.
	return reflect.DeepEqual(c, other) || bytes.Equal(c.Marshal(), other.Marshal())
}

func (s *Service) appendBlock(out []byte, key, indent string) []byte {
	out = fmt.Appendf(out, "%s%s:\n%s%[1]s  partitions:\n", indent, key, s.settings().block(indent+"  "))
	for _, id := range s.IDs() {
		keys := s.Partitions[id].settings()
		if s.Generation > 0 {
			keys = append(settings{{"id", fmt.Sprint(id)}}, keys...)
		}
		out = fmt.Appendf(out, "%s    - %s\n", indent, keys.flow())
	}
	if s.Generation > 0 {
		out = fmt.Appendf(out, "%s  generation: %d\n%[1]s  first_partitions: %[3]s\n", indent, s.Generation, formatList(s.Owners.Members, s.formatFirst))
	}
	return out
}

// formatFirst writes what the first Table needs of a partition that the service began with.
func (s *Service) formatFirst(m ownership.Member) string {
	var from string
	if s.Range && m.ID > 0 {
		from = quote(s.Owners.Map.Spans[m.ID].From)
	}
	return settings{{"ring", fmt.Sprint(m.Ring)}, {"from", from}}.flow()
}

// settings are the keys of one mapping with their values in YAML. A key whose
// value is "" is left out.
type settings []struct{ key, value string }

func (r *Ring) settings() settings {
	var name, retention, disk string
	if r.Name != "" {
		name = quote(r.Name)
	}
	if r.Service == "" {
		retention = settings{
			{"time", keepTimeRule.spell(int64(r.Retention.Time))},
			{"size", keepSizeRule.spell(r.Retention.Size)},
			{"acked", strconv.FormatBool(r.Retention.Acked)},
		}.flow()
	}
	if r.Disk != "" {
		disk = quote(r.Disk)
	}
	return settings{
		{"name", name},
		{"acceptors", formatIDs(r.Acceptors)},
		{"proposers", formatIDs(r.Proposers)},
		{"learners", formatIDs(r.Learners)},
		{"storage", string(r.Storage)},
		{"retention", retention},
		{"lead", leadRule.spell(int64(r.Lead))},
		{"batch", batchRule.spell(int64(r.Batch))},
		{"disk", disk},
		{"strict", formatIfSet(r.Strict)},
		{"since", formatRevision(r.Since)},
		{"former", formatIfAny(r.Former)},
		{"strict_since", formatRevision(r.StrictSince)},
		{"switching", formatIfSet(r.Switching)},
		{"widening", formatIfSet(r.Widening)},
	}
}

func (s *Service) settings() settings {
	partitioning := "hash"
	if s.Range {
		partitioning = "range"
	}
	var shared, quota, firstQuota, history, cache, segments string
	if s.MergedRing() != 0 {
		shared = fmt.Sprint(s.MergedRing())
	}
	switch s.Name {
	case StoreService:
		quota = quotaRule.spell(s.Quota)
		if s.QuotaSince != 0 {
			firstQuota = quotaRule.spell(s.FirstQuota)
		}
		if s.setsHistory() {
			history = settings{{"time", pastTimeRule.spell(int64(s.History.Time))}, {"size", pastSizeRule.spell(s.History.Size)}}.flow()
		}
	case LogService:
		cache, segments = cacheRule.spell(s.Cache), "async"
		if s.SyncSegments {
			segments = "sync"
		}
	}
	return settings{
		{"partitioning", partitioning},
		{"shared_ring", shared},
		{"checkpoint_every", checkpointRule.spell(int64(s.CheckpointEvery))},
		{"strict", formatIfSet(s.Strict)},
		{"quota", quota},
		{"history", history},
		{"cache", cache},
		{"segments", segments},
		{"quota_since", formatRevision(s.QuotaSince)},
		{"first_quota", firstQuota},
		{"shared_pending", formatIfSet(s.PendingRing != 0)},
		{"lanes", formatLanes(s.StoredLanes)},
	}
}

// setsHistory reports whether the service has bounds other than the default. A Service that
// was not parsed may have none.
func (s *Service) setsHistory() bool { return s.History != History{} && s.History != DefaultHistory }

func (p *Partition) settings() settings {
	var from, logs string
	if p.From != "" {
		from = quote(p.From)
	}
	if len(p.Logs) > 0 {
		logs = formatList(p.Logs, quote)
	}
	return settings{
		{"ring", fmt.Sprint(p.Ring)}, {"replicas", formatIDs(p.Replicas)}, {"from", from}, {"logs", logs},
		{"joining", formatIfAny(p.Joining)}, {"leaving", formatIfAny(p.Leaving)},
		{"standby", formatIfSet(p.Standby)}, {"retiring", formatIfSet(p.Retiring)},
	}
}

func (m Merge) settings() settings {
	return settings{{"m", fmt.Sprint(m.M)}, {"delta", deltaRule.spell(int64(m.Delta))}, {"lambda", fmt.Sprint(m.Lambda)}}
}

func (l Limits) settings() settings {
	return settings{{"message", messageRule.spell(int64(l.Message))}}
}

func (s settings) pairs() []string {
	var pairs []string
	for _, e := range s {
		if e.value != "" {
			pairs = append(pairs, e.key+": "+e.value)
		}
	}
	return pairs
}

func (s settings) flow() string { return "{" + strings.Join(s.pairs(), ", ") + "}" }

func (s settings) block(indent string) string {
	return indent + strings.Join(s.pairs(), "\n"+indent) + "\n"
}

func formatIDs[ID NodeID | RingID](ids []ID) string {
	return formatList(ids, func(id ID) string { return fmt.Sprint(id) })
}

func formatIfAny(nodes []NodeID) string {
	if len(nodes) == 0 {
		return ""
	}
	return formatIDs(nodes)
}

func formatRevision(revision uint64) string {
	if revision == 0 {
		return ""
	}
	return fmt.Sprint(revision)
}

func formatIfSet(flag bool) string {
	if !flag {
		return ""
	}
	return "true"
}

func formatList[T any](items []T, format func(T) string) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = format(item)
	}
	return "[" + strings.Join(words, ", ") + "]"
}

// quote writes any bytes as a YAML scalar. For valid UTF-8, Go's escapes are a
// subset of YAML's.
func quote(s string) string {
	if !utf8.ValidString(s) {
		return `!!binary "` + base64.StdEncoding.EncodeToString([]byte(s)) + `"`
	}
	return strconv.Quote(s)
}
