package storecmd

import (
	"slices"
	"strings"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/ownership"
)

// A Range is the keys from From to To that start with Prefix. An empty From or To leaves
// that end open, so the zero Range is every key.
type Range struct {
	From, To, Prefix string
	ToExcluded       bool // needs format 2
}

// A Span is a Range in its simplest form: the keys from From up to, but without, End. An
// empty End means no end.
type Span struct{ From, End string }

// Span returns the keys of r.
func (r Range) Span() Span {
	s := Span{From: max(r.From, r.Prefix), End: r.To}
	if r.To != "" && !r.ToExcluded {
		s.End += "\x00"
	}
	end := []byte(r.Prefix)
	for len(end) > 0 && end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	if len(end) > 0 {
		end[len(end)-1]++
		if s.Before(string(end)) {
			s.End = string(end)
		}
	}
	return s
}

// Before reports whether key comes before the span's end.
func (s Span) Before(key string) bool { return s.End == "" || key < s.End }

// Has reports whether key is in the span.
func (s Span) Has(key string) bool { return key >= s.From && s.Before(key) }

// Single reports whether From is the only key that the span can hold.
func (s Span) Single() bool {
	rest, ok := strings.CutPrefix(s.End, s.From)
	return ok && rest == "\x00"
}

// partitions returns those that may hold keys of the span, and at least one.
func (s Span) partitions(service *topology.Service) []int {
	if service.Owners != nil {
		return s.Owners(service.Owners.Map)
	}
	parts := service.PartitionsOfRange(s.From, s.End, s.End != "")
	if last := len(parts) - 1; service.Range && last > 0 && service.Partitions[parts[last]].From == s.End {
		return parts[:last]
	}
	return parts
}

// Owners returns the partitions that may hold keys of the span by a Map, rising, and at least one.
func (s Span) Owners(m ownership.Map) []int {
	// The End itself is not in the span, so an owner that starts there has none of it.
	startsAtEnd := func(owned ownership.Span) bool { return owned.From == s.End }
	if i := slices.IndexFunc(m.Spans, startsAtEnd); !m.Hashed() && s.From < s.End && i > 0 {
		m.Spans = m.Spans[:i]
	}
	return m.OfRange(s.From, s.End, s.End != "")
}
