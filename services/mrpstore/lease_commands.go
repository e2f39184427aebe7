package mrpstore

import (
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// answerLease runs a command about leases, which is never voted on: where it goes to every
// partition, its outcome depends only on what all of them hold alike.
func (m *machine) answerLease(command []byte, query bool) []byte {
	r := storecmd.LeaseResult{Status: storecmd.Invalid}
	c, err := storecmd.DecodeLease(command)
	switch misrouted := !c.Everywhere() && !m.table.home; {
	case err != nil || misrouted:
	case c.ReadOnly():
		r = m.table.leases.read(&c)
	case !query && m.stamp.Revision != 0: // renewals are told apart by their revisions
		m.begin(true)
		r = m.writeLease(&c)
	}
	r.Revision, r.Count = m.revision(), m.table.leases.byID.Len()
	return r.Encode()
}

func (m *machine) writeLease(c *storecmd.LeaseCommand) storecmd.LeaseResult {
	if c.Kind == storecmd.LeaseGrant {
		return m.grant(c)
	}
	t := m.table
	l, exists := t.leases.get(c.ID)
	switch {
	case !exists:
		return storecmd.LeaseResult{Status: storecmd.NoLease}
	case c.Kind == storecmd.LeaseRevoke:
		if grantedAgain := c.Revision != 0 && c.Revision != l.Granted; grantedAgain {
			return storecmd.LeaseResult{Status: storecmd.NoLease}
		}
		t.revoke(l)
	case l.Expired: // a keeper may have ordered its revocation already
		return storecmd.LeaseResult{Status: storecmd.NoLease}
	case c.Kind == storecmd.LeaseExpire:
		if renewedSince := c.Revision != l.Renewed; renewedSince {
			return storecmd.LeaseResult{Status: storecmd.Conflict}
		}
		l.Expired, l.Renewed = true, m.stamp.Revision
		t.leases.set(l)
	default:
		l.Renewed, l.RenewedAt = m.stamp.Revision, m.stamp.Time.UnixMilli()
		t.leases.set(l)
	}
	return storecmd.LeaseResult{Leases: []storecmd.Lease{l}}
}

func (m *machine) grant(c *storecmd.LeaseCommand) storecmd.LeaseResult {
	ls, revision := &m.table.leases, m.stamp.Revision
	taken := func(id uint64) bool { _, ok := ls.get(id); return ok }
	switch {
	case taken(c.ID):
		return storecmd.LeaseResult{Status: storecmd.AlreadyExists}
	case ls.byID.Len() >= storecmd.MaxLeases:
		return storecmd.LeaseResult{Status: storecmd.Full}
	}
	l := storecmd.Lease{ID: c.ID, TTL: c.TTL, Granted: revision, Renewed: revision, RenewedAt: m.stamp.Time.UnixMilli()}
	if l.ID == 0 {
		l.ID = revision
		for taken(l.ID) { // a caller has chosen it
			l.ID++
		}
	}
	ls.set(l)
	return storecmd.LeaseResult{Leases: []storecmd.Lease{l}}
}

// revoke deletes a lease, and its keys at the revision under way.
func (t *table) revoke(l storecmd.Lease) {
	var keys []string
	t.leases.keysAfter(l.ID, "", func(key string) bool {
		keys = append(keys, key)
		return true
	})
	for _, key := range keys {
		t.remove(new(t.get(key)))
	}
	t.leases.remove(l)
}

func (ls *leases) read(c *storecmd.LeaseCommand) (r storecmd.LeaseResult) {
	add := func(l storecmd.Lease) bool {
		if r.More = len(r.Leases) == storecmd.LeasePage; !r.More {
			r.Leases = append(r.Leases, l)
		}
		return !r.More
	}
	switch l, exists := ls.get(c.ID); {
	case c.Kind == storecmd.LeaseList:
		ls.byID.Ascend(storecmd.Lease{ID: c.ID}, func(next storecmd.Lease) bool { return next.ID == c.ID || add(next) })
	case c.Kind == storecmd.LeaseNews:
		seen := renewal{c.Revision, c.ID}
		ls.byRenewal.Ascend(seen, func(next renewal) bool {
			l, _ := ls.get(next.lease)
			return next == seen || add(l)
		})
	case !exists:
		r.Status = storecmd.NoLease
	case c.Kind == storecmd.LeaseKeys:
		r.Leases = []storecmd.Lease{l}
		r.Keys, r.More = ls.pageOfKeys(c.ID, c.After)
	default:
		r.Leases = []storecmd.Lease{l}
	}
	return r
}

func (ls *leases) pageOfKeys(id uint64, after string) (keys []string, more bool) {
	bytes := 0
	ls.keysAfter(id, after, func(key string) bool {
		bytes += len(key) + storecmd.EntryOverhead
		if more = bytes > storecmd.LeaseKeysPageBytes; !more {
			keys = append(keys, key)
		}
		return !more
	})
	return keys, more
}
