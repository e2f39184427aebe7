package storecmd

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
)

// These limits decide what a replica does with a command, so they are part of the format.
const (
	// MaxLeases bounds the leases in a store.
	MaxLeases = 1_000_000
	// MaxLeaseKeys bounds the keys under one lease, in each partition.
	MaxLeaseKeys = 100_000
	// MinTTL and MaxTTL bound a lease's time to live, which is kept in whole milliseconds.
	MinTTL, MaxTTL = 100 * time.Millisecond, 9e9 * time.Second
	// LeasePage is the most leases in a page.
	LeasePage = 4096
	// LeaseKeysPageBytes bounds a partition's share of a page of a lease's keys.
	LeaseKeysPageBytes = 128 << 10
)

// The kinds of a LeaseCommand.
const (
	LeaseGrant  Kind = 32 + iota // to every partition
	LeaseRevoke                  // to every partition; deletes the lease and its keys
	LeaseKeys                    // to every partition; returns a page of the lease's keys
	LeaseRenew
	LeaseRead
	LeaseList   // returns a page of leases, by id
	LeaseExpire // for keepers: stops renewals, unless there has been one since Revision
	LeaseNews   // for keepers: returns a page of leases, by Renewed and then id
	endOfLeaseKinds
)

// A LeaseCommand is one request about leases. Fields that its Kind does not use are zero.
type LeaseCommand struct {
	Kind Kind
	// ID names the lease. LeaseGrant chooses one if it is zero. LeaseList starts after it.
	ID  uint64
	TTL time.Duration // LeaseGrant
	// Revision, for LeaseExpire, must be the lease's Renewed. For LeaseRevoke it must be its
	// Granted, unless it is zero. LeaseNews starts after this Renewed and ID.
	Revision uint64
	After    string // LeaseKeys starts after this key
}

// A Lease is a row of the table of leases. Every partition knows which leases exist, so that a
// put under one needs no other. But only the service's Home hears of renewals, so that they cost
// the others nothing, and go on while another is down.
type Lease struct {
	ID      uint64
	TTL     time.Duration
	Granted uint64 // a revision, which tells it from an earlier lease with the same id
	Renewed uint64 // the revision of its grant, of its last renewal, or of its expiry
	// RenewedAt is the wall clock at the grant or the last renewal, in Unix milliseconds. It
	// is for Remaining, and decides nothing.
	RenewedAt int64
	Expired   bool // it can no longer be renewed, and a keeper is to revoke it
}

// Remaining estimates the time that a lease has left, by wall clocks.
func (l Lease) Remaining(now time.Time) time.Duration {
	if l.Expired {
		return 0
	}
	age := max(now.Sub(time.UnixMilli(l.RenewedAt)), 0)
	return max(l.TTL-age, 0).Truncate(time.Millisecond)
}

// A LeaseResult is one partition's answer to a LeaseCommand, or the combined answer of several.
type LeaseResult struct {
	Status   Status
	Revision uint64 // the command's, or the one that it read at
	Count    int    // of all the leases in the store

	Leases []Lease  // a page; or the one that the command names, as it is afterwards
	Keys   []string // LeaseKeys: a page, in order
	More   bool     // another page follows
}

// ReadOnly reports whether the command can never change the state.
func (c *LeaseCommand) ReadOnly() bool {
	return c.Kind == LeaseKeys || c.Kind == LeaseRead || c.Kind == LeaseList || c.Kind == LeaseNews
}

// Everywhere reports whether the command goes to every partition, and not just to the Home.
func (c *LeaseCommand) Everywhere() bool {
	return c.Kind == LeaseGrant || c.Kind == LeaseRevoke || c.Kind == LeaseKeys
}

// Partitions returns the partitions that the command goes to, in rising order.
func (c *LeaseCommand) Partitions(s *topology.Service) []int {
	if c.Everywhere() {
		return s.PartitionsOfRange("", "", false)
	}
	return []int{s.Home()}
}

// Plan implements command.Command.
func (c *LeaseCommand) Plan(l command.Layout) (p command.Plan, err error) {
	if err := cmp.Or(l.Level.Require(topology.Level2, "a lease"), c.check()); err != nil {
		return p, err
	}
	if len(l.Partitions) > 1 && l.SharedRing == 0 {
		return p, invalid("a lease spans the store's partitions, which needs a shared_ring for the store in the cluster file")
	}
	p.Partitions, p.ReadOnly = c.Partitions(l.Service), c.ReadOnly()
	switch c.Kind {
	case LeaseExpire, LeaseNews:
		return p, invalid("only a node may send a store command of kind %d", c.Kind)
	case LeaseKeys:
		p.Large, p.Results = true, len(p.Partitions)*LeaseKeysPageBytes
	case LeaseList:
		p.Large, p.Results = true, LeasePage*maxLeaseBytes
	}
	return p, nil
}

// PlanEncodedLease is PlanEncoded for a command about leases.
func PlanEncodedLease(l command.Layout, b []byte) (command.Plan, error) {
	c, err := DecodeLease(b)
	if err != nil {
		return command.Plan{}, err
	}
	if l.Level < topology.Level2 { // the sender may have heard of the level from another node
		return command.Plan{}, fault.New(fault.ErrUnavailable, "a lease needs feature level 2, and this node has not heard that the cluster is at it")
	}
	return c.Plan(l)
}

func (c *LeaseCommand) check() error {
	switch {
	case c.Kind < LeaseGrant || c.Kind >= endOfLeaseKinds:
		return invalid("unknown kind %d of store command", c.Kind)
	case c.Kind == LeaseGrant && (c.TTL < MinTTL || c.TTL > MaxTTL):
		return invalid("a lease's time to live must be from %v to %d seconds, not %v", MinTTL, MaxTTL/time.Second, c.TTL)
	case len(c.After) > MaxKey:
		return invalid("a key of %d bytes is over the limit of %d", len(c.After), MaxKey)
	}
	return nil
}

// Answer implements command.Command. All partitions hold the same leases, so they rule alike.
func (c *LeaseCommand) Answer(results [][]byte) (all LeaseResult, _ error) {
	if len(results) == 0 {
		return all, mismatch("no partition answered")
	}
	var lastKeys []string // of the partitions that have more
	for i, b := range results {
		r, err := DecodeLeaseResult(b)
		switch {
		case err != nil:
			return LeaseResult{}, err
		case i == 0:
			all = r
		case r.Status != all.Status:
			return LeaseResult{}, mismatch("one partition answered %q, and another %q", all.Status, r.Status)
		default:
			all.Keys = append(all.Keys, r.Keys...)
			if len(r.Leases) == 1 && len(all.Leases) == 1 && r.Leases[0].Renewed > all.Leases[0].Renewed {
				all.Leases = r.Leases // the home partition's, which need not come first
			}
		}
		if r.More && len(r.Keys) > 0 {
			lastKeys = append(lastKeys, r.Keys[len(r.Keys)-1])
		}
	}
	if err := c.refusal(all.Status); err != nil {
		return LeaseResult{}, err
	}
	if paged := c.Kind == LeaseList || c.Kind == LeaseNews; !paged && len(all.Leases) != 1 {
		return LeaseResult{}, mismatch("%d leases in answer to a command about one", len(all.Leases))
	}
	slices.Sort(all.Keys)
	if len(lastKeys) > 0 { // beyond the first place where a partition stopped, keys would be missing
		last, _ := slices.BinarySearch(all.Keys, slices.Min(lastKeys))
		all.Keys, all.More = all.Keys[:last+1], true
	}
	return all, nil
}

func (c *LeaseCommand) refusal(s Status) error {
	switch s {
	case OK:
		return nil
	case NoLease:
		return &fault.Refusal{Kind: fault.ErrNoLease, Text: fmt.Sprintf("lease %d has ended, or was never granted", c.ID)}
	case AlreadyExists:
		return &fault.Refusal{Kind: fault.ErrExists, Text: fmt.Sprintf("lease %d already exists", c.ID)}
	case Full:
		return &fault.Refusal{Kind: fault.ErrFull, Text: fmt.Sprintf("the store has its limit of %d leases; revoke some, or let keys share one", MaxLeases)}
	}
	return invalid("the store refused the command: it went to the wrong partition, or wrote in a query")
}
