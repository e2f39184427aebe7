package replica

import "github.com/mrpd/mrpd/internal/replica/executor"

// A cache holds answers that are not replicated: to read-only requests, to tickets
// and to expired sessions. It drops the oldest results first, and remembers for a
// while longer that it has, so that a fetch can tell "gone" from "yet to run".
type cache struct {
	limit   int // bytes of results; the entries themselves take a quarter more
	byKey   map[Key]*cached
	entries []*cached // oldest first
	emptied int       // entries at the front that have lost their results
	bytes   int
}

type cached struct {
	key     Key
	results Results
	err     error
}

// cachedBytes approximates what an entry costs without its results.
const cachedBytes = 160

func (c *cache) add(key Key, results Results, err error) {
	if c.byKey == nil {
		c.byKey = map[Key]*cached{}
	}
	e := &cached{key, results, err}
	c.byKey[key], c.entries, c.bytes = e, append(c.entries, e), c.bytes+results.Size()
	excess := len(c.entries) > 1+c.limit/4/cachedBytes
	for c.emptied < len(c.entries)-1 && (c.bytes > c.limit || excess && c.emptied == 0) {
		old := c.entries[c.emptied]
		c.emptied, c.bytes = c.emptied+1, c.bytes-old.results.Size()
		if old.err == nil {
			old.results, old.err = nil, executor.ErrDropped
		}
	}
	if excess {
		if old := c.entries[0]; c.byKey[old.key] == old {
			delete(c.byKey, old.key)
		}
		c.entries[0] = nil
		c.entries, c.emptied = c.entries[1:], c.emptied-1
	}
}

func (c *cache) lookup(key Key) (found bool, _ Results, _ error) {
	if e := c.byKey[key]; e != nil {
		return true, e.results, e.err
	}
	return false, nil, nil
}
