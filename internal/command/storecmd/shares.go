package storecmd

import (
	"cmp"
	"slices"
)

// A read is one command on its way through ReadSnapshot.
type read struct {
	Command
	byRange bool    // the store is partitioned by range
	at      uint64  // the revision that it reads at, or zero until there is one
	shares  []share // by partition
	end     string  // a scan's page holds no key from here on; empty while none is known
}

// A share is what one partition has given to a read.
type share struct {
	Result
	encoded  []byte // the Result, or nil if that has been changed
	answered bool
	toTheEnd bool // it was last asked for all that the page still had room for
}

func (s *share) encode(format2 bool) []byte {
	if s.encoded != nil && s.Format2 == format2 {
		return s.encoded
	}
	s.Format2 = format2
	return s.Encode()
}

// inShares reports whether the partitions are asked for less than the command says.
func (r *read) inShares() bool { return r.Kind == Scan && !r.CountOnly && len(r.shares) > 1 }

// atRevision returns the command as it is sent to a partition.
func (r *read) atRevision() Command {
	c := r.Command
	if c.Kind == Read || c.Kind == Scan || c.Kind == Txn {
		c.Format2, c.Revision = true, r.at
	}
	return c
}

// opening returns the first command, which is the same for every partition.
func (r *read) opening() []byte {
	c := r.atRevision()
	if r.inShares() {
		r.narrow(&c)
	}
	return c.Encode()
}

// narrow turns a scan into one for a partition's share of its page. Hashed keys are spread
// evenly, so a little over an even share seldom falls short. With ranges the page is likely
// to lie in one partition, so the shares are small, and mainly show which.
func (r *read) narrow(c *Command) {
	eighths := 10
	if r.byRange {
		eighths = 1
	}
	part := func(whole int) uint32 { return uint32(min(whole*eighths/(8*len(r.shares))+2, whole)) }
	c.Limit, c.MaxBytes, c.MayBeEmpty = part(int(c.Limit)), part(c.Budget()), true
}

// ask has send called with the next command for each partition that has more to give. For a
// scan, each round finishes the partition with the lowest missing key, so there are few.
func (r *read) ask(send func(partition int, command []byte)) {
	if !r.shares[0].answered {
		command := r.opening()
		for p := range r.shares {
			send(p, command)
		}
		return
	}
	if !r.inShares() || slices.ContainsFunc(r.shares, func(s share) bool { return s.Status != OK }) {
		return
	}
	page := r.cutPage()
	var short []int
	for p := range r.shares {
		if next := r.shares[p].Next; next != "" && r.before(next) {
			short = append(short, p)
		}
	}
	slices.SortFunc(short, func(a, b int) int { return cmp.Compare(r.shares[a].Next, r.shares[b].Next) })
	entries, bytes := 0, 0 // of the page, below the partition's next key
	for i, p := range short {
		s := &r.shares[p]
		for ; entries < len(page) && page[entries].Key < s.Next; entries++ {
			bytes += page[entries].Size()
		}
		if r.PageFull(entries, bytes+len(s.Next)+EntryOverhead) {
			r.end = s.Next
			r.dropFromEnd()
			return
		}
		c := r.atRevision()
		c.From, c.Count, c.MayBeEmpty = s.Next, false, r.MayBeEmpty || entries > 0
		c.Limit, c.MaxBytes = uint32(max(int(r.Limit)-entries, 0)), uint32(r.Budget()-bytes)
		if s.toTheEnd = i == 0; !s.toTheEnd {
			r.narrow(&c)
		}
		send(p, c.Encode())
	}
}

// take adds a result to a partition's share.
func (r *read) take(p int, encoded []byte) error {
	result, err := DecodeResult(encoded)
	s := &r.shares[p]
	switch {
	case err != nil:
		return err
	case !s.answered || result.Status != OK:
		*s = share{Result: result, encoded: encoded, answered: true}
	default:
		s.Entries, s.Next, s.encoded = append(s.Entries, result.Entries...), result.Next, nil
	}
	if s.toTheEnd {
		r.end = earlier(r.end, s.Next)
	}
	return nil
}

func (r *read) before(key string) bool { return r.end == "" || key < r.end }

// cutPage drops the entries that cannot be in a scan's page, whatever is still missing. It
// returns the others in order, unless nothing is missing and nothing had to go.
func (r *read) cutPage() (page []*Entry) {
	entries, bytes, missing := 0, 0, false
	for p := range r.shares {
		s := &r.shares[p]
		entries, bytes, missing = entries+len(s.Entries), bytes+s.size(), missing || s.Next != ""
	}
	if fits := bytes <= r.Budget() && (r.Limit == 0 || entries <= int(r.Limit)); fits && !missing {
		return nil
	}
	page = make([]*Entry, 0, entries)
	for p := range r.shares {
		for i := range r.shares[p].Entries {
			page = append(page, &r.shares[p].Entries[i])
		}
	}
	slices.SortFunc(page, func(a, b *Entry) int { return cmp.Compare(a.Key, b.Key) })
	bytes = 0
	for i, e := range page {
		if bytes += e.Size(); r.PageFull(i, bytes) || !r.before(e.Key) {
			page, r.end = page[:i], earlier(r.end, e.Key)
			break
		}
	}
	r.dropFromEnd()
	return page
}

func (r *read) dropFromEnd() {
	for p := range r.shares {
		s := &r.shares[p]
		if i := slices.IndexFunc(s.Entries, func(e Entry) bool { return !r.before(e.Key) }); i >= 0 {
			s.Next, s.encoded = s.Entries[i].Key, nil
			clear(s.Entries[i:]) // they would keep their results alive
			s.Entries = s.Entries[:i]
		}
	}
}

func (s *share) size() (bytes int) {
	for i := range s.Entries {
		bytes += s.Entries[i].Size()
	}
	return bytes
}

// held returns about how many bytes the read has so far.
func (r *read) held() (bytes int) {
	for p := range r.shares {
		bytes += max(len(r.shares[p].encoded), r.shares[p].size())
	}
	return bytes
}
