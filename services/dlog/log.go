package dlog

import (
	"fmt"
	"math/bits"
	"slices"
)

// A log is all that memory holds of one log, however long it is.
//
// A run is the entries that a log appended to one segment. A log's runs form a
// skip list on disk: counting from 1, the first record of run k links to runs
// k−1, k−2, k−4, … down to k with its lowest set bit cleared. Memory holds only
// the way in, which is one link for each set bit of the number of runs.
type log struct {
	id         uint32
	name       string
	first, end uint64
	weight     uint64 // of all entries ever appended
	trimmed    uint64 // the weight of those below first
	runs       uint64
	trail      []link // newest first; replaced, never changed, since snapshots share it
}

// A link names a run. It holds no file offset, so it outlives any rewrite.
type link struct {
	segment uint64 // the segment that the run was appended to
	first   uint64 // its first position
	before  uint64 // the weight of the log's earlier entries
}

// startRun begins a run in a segment, and returns the links for its first record.
func (l *log) startRun(segment uint64) []link {
	l.runs++
	covered := bits.TrailingZeros64(l.runs)
	links := l.trail[:min(covered+1, len(l.trail))]
	l.trail = slices.Concat([]link{{segment, l.end, l.weight}}, l.trail[covered:])
	return links
}

// trim raises first to position, and takes the entries' weight off their segments.
func (l *log) trim(s *storage, position uint64) error {
	cur := cursor{storage: s, log: l}
	for l.first < position {
		seg, next, err := cur.seek(l.first)
		if err != nil {
			return err
		}
		if next.first > position { // the trim ends within this run, so add up its entries
			spans, err := s.spans(seg, entry{l.id, l.first}, position)
			if err != nil {
				return err
			}
			next = link{first: l.first + uint64(len(spans)), before: l.trimmed}
			for _, sp := range spans {
				next.before += uint64(sp.weight())
			}
		}
		seg.live -= int64(next.before - l.trimmed)
		l.first, l.trimmed = next.first, next.before
	}
	return nil
}

// A cursor finds the runs that hold rising positions of a log.
type cursor struct {
	storage *storage
	log     *log
	ahead   []link // runs known to start after the last position sought, nearest last
}

// seek returns the segment that holds a kept position, and where the next run
// starts. It reads only the links of runs that start after the position, and no
// trim has touched those.
func (c *cursor) seek(position uint64) (seg *segment, next link, err error) {
	for len(c.ahead) > 0 && c.ahead[len(c.ahead)-1].first <= position {
		c.ahead = c.ahead[:len(c.ahead)-1]
	}
	next, links := link{first: c.log.end, before: c.log.weight}, c.log.trail
	for {
		if len(c.ahead) > 0 {
			next = c.ahead[len(c.ahead)-1]
			if links, err = c.storage.links(c.log.id, next); err != nil {
				return nil, link{}, err
			}
		}
		if len(links) == 0 || links[0].first >= next.first {
			return nil, link{}, fmt.Errorf("log %q has no run before position %d", c.log.name, next.first)
		}
		if links[0].first <= position {
			seg, err = c.storage.find(links[0].segment)
			return seg, next, err
		}
		for _, l := range links {
			if l.first > position {
				c.ahead = append(c.ahead, l)
			}
		}
	}
}

// spans locates one or more consecutive entries, from position and below end.
func (c *cursor) spans(position, end uint64) (*segment, []span, error) {
	seg, _, err := c.seek(position)
	if err != nil {
		return nil, nil, err
	}
	spans, err := c.storage.spans(seg, entry{c.log.id, position}, end)
	return seg, spans, err
}
