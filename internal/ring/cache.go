package ring

import "sync/atomic"

// DefaultCache is what a zero Config.Cache means.
const DefaultCache = 128 << 20

// A cache divides Config.Cache among the rings' recent entries. Half is in equal shares. The
// other half is lent to whichever rings are busy, so that a thousand idle rings leave a busy
// one its whole Tuning.Cache.
type cache struct {
	half int64
	lent atomic.Int64
}

// A loan is one ring's part of cache.lent.
type loan struct {
	bytes int64
	seen  uint64 // the ring's Counters.Instances when the janitor last looked
}

// fitCache evicts what the ring has no room for. The caller holds r.mu.
func (r *Ring) fitCache() {
	c := &r.host.cache
	r.borrow(max(r.loan.bytes+c.half-c.lent.Load(), 0))
}

// borrow keeps the ring's recent entries within its share and a loan of at most so many bytes.
func (r *Ring) borrow(most int64) {
	c := &r.host.cache
	share := c.half / int64(max(len(r.host.Rings()), 1))
	r.setLoan(max(int64(r.core.Evict(int(share+most)))-share, 0))
}

func (r *Ring) setLoan(bytes int64) {
	if bytes != r.loan.bytes {
		r.host.cache.lent.Add(bytes - r.loan.bytes)
		r.loan.bytes = bytes
	}
}

// recallLoans takes back what is lent to rings that have decided nothing since the last call,
// if little is left to lend.
func (h *Host) recallLoans() {
	if h.cache.lent.Load() < h.cache.half/2 {
		return
	}
	for _, r := range h.Rings() {
		r.mu.Lock()
		if r.closed == "" && r.loan.seen == r.counters.Instances {
			r.borrow(0)
		}
		r.loan.seen = r.counters.Instances
		r.mu.Unlock()
	}
}
