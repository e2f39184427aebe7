package keeper

import (
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

const (
	// LeasesEvery is the pause between two rounds of Leases.
	LeasesEvery = 150 * time.Millisecond
	// near is how long before a deadline a keeper starts to check that the store serves. Until
	// then the rings may rest.
	near = 30 * time.Second
	// batch is how many commands go in a request, which they fit whatever the limit on a message.
	batch = 2048
	// staleTimers is how many timers of revoked leases are not worth a sweep.
	staleTimers = 1024
)

// Leases ends the leases whose time is up. It runs beside a replica of any partition, and is on
// duty while that is the store's home.
//
// A lease never ends early because its timer starts when the keeper sees a renewal, which is
// after the holder sent it, and because the store refuses the expiry if another has followed.
// A new keeper sees every lease for the first time, and so starts all of them afresh. So does one
// whose partition has become the home.
//
// A lease ends in two steps. LeaseExpire, at the home partition, settles the race with
// renewals. LeaseRevoke then deletes its keys in all partitions, at one revision.
type Leases struct {
	self      topology.NodeID
	partition int
	clock     servedClock
	timers    timers
	seen      storecmd.Lease // the last in the news so far
	// The number of leases in the store, and the revision, at the last news.
	count    int
	revision uint64
	// unswept holds the timers from before a sweep, until the news has been read again.
	unswept map[uint64]timer
	// writesFail says that the last write failed. Renewals may be failing too, though reads work.
	writesFail bool
}

// NewLeases returns the keeper of a node's replica of a partition.
func NewLeases(self topology.NodeID, partition int) *Leases {
	return &Leases{self: self, partition: partition, timers: newTimers()}
}

// OnDuty reports whether the keeper's partition is the home. Otherwise a Round does nothing.
func (k *Leases) OnDuty(store *topology.Service) bool { return store.Home() == k.partition }

// Count returns how many leases the store had, when the keeper last looked.
func (k *Leases) Count() int { return k.count }

// Idle reports whether the keeper has nothing to do until the home partition applies a command
// above the revision.
func (k *Leases) Idle() (revision uint64, idle bool) {
	return k.revision, k.count == 0 && len(k.timers.byID) == 0
}

// Round learns of grants and renewals, and ends the leases that are due. After an error the
// next round takes the work up again.
func (k *Leases) Round(s Store) error {
	if store, _ := s.Service(); !k.OnDuty(store) {
		*k = *NewLeases(k.self, k.partition)
		return nil
	}
	if _, idle := k.Idle(); idle { // no holder has missed anything
		k.clock, k.writesFail = servedClock{now: k.clock.now}, false
	}
	if err := s.Refusal(k.partition); err != nil { // so holders cannot renew
		k.clock.count(s.Now(), false)
		return err
	}
	if k.writesFail {
		// There is no lease 0, so this only shows whether writes pass again.
		if _, err := k.write(s, storecmd.LeaseCommand{Kind: storecmd.LeaseExpire}); err != nil {
			return err
		}
	}
	for {
		if err := k.readNews(s); err != nil {
			return err
		}
		due := k.timers.due(k.clock.now, batch)
		if len(due) == 0 || k.clock.inGrace() {
			return nil
		}
		expired, err := k.expire(s, due)
		if err == nil && len(expired) > 0 {
			err = k.revoke(s, expired)
		}
		if err != nil || len(due) < batch {
			return err
		}
	}
}

// readNews sets a timer for each lease that has been granted, renewed or expired since it last ran.
func (k *Leases) readNews(s Store) error {
	read := k.glance
	if len(k.timers.due(k.clock.now+near, 1)) > 0 {
		read = k.read
	}
	for more := true; more; {
		news, err := read(s, storecmd.LeaseCommand{Kind: storecmd.LeaseNews, Revision: k.seen.Renewed, ID: k.seen.ID})
		if err != nil {
			return err
		}
		for _, lease := range news[0].Leases {
			k.learn(s, lease)
			k.seen = lease
		}
		k.count, k.revision, more = news[0].Count, news[0].Revision, news[0].More
	}
	k.unswept = nil

	// The news leaves out revocations, so their timers pile up. And a ring that has lost its
	// latest messages can bring a lease back. A sweep reads the news again from its start.
	timers := len(k.timers.byID)
	mostlyStale := timers > 2*k.count+staleTimers || k.count == 0 && timers > 0
	if someUnseen := timers < k.count; mostlyStale || someUnseen {
		k.unswept, k.timers, k.seen = k.timers.byID, newTimers(), storecmd.Lease{}
	}
	return nil
}

// learn starts a lease's timer, unless one has been running since the same renewal.
func (k *Leases) learn(s Store, lease storecmd.Lease) {
	t, ok := k.timers.byID[lease.ID]
	if !ok {
		t = k.unswept[lease.ID]
	}
	if t.renewed != lease.Renewed {
		t = timer{id: lease.ID, renewed: lease.Renewed, deadline: k.clock.now + turn(s, k.partition, k.self)}
		if !lease.Expired {
			t.deadline += lease.TTL
		}
	}
	k.timers.set(t)
}

// expire stops the renewal of the leases whose timers are due, and returns those that are
// then to be revoked. It reads them first, since most may be gone, and that needs no disk.
func (k *Leases) expire(s Store, due []timer) (expired []storecmd.Lease, _ error) {
	var reads, orders []storecmd.LeaseCommand
	for _, t := range due {
		reads = append(reads, storecmd.LeaseCommand{Kind: storecmd.LeaseRead, ID: t.id})
	}
	found, err := k.read(s, reads...)
	if err != nil || k.clock.inGrace() {
		return nil, err
	}
	for i, t := range due {
		if found[i].Status != storecmd.OK {
			k.timers.remove(t.id)
			continue
		}
		switch lease := found[i].Leases[0]; {
		case lease.Renewed != t.renewed:
			k.learn(s, lease)
		case lease.Expired:
			expired = append(expired, lease)
		default:
			orders = append(orders, storecmd.LeaseCommand{Kind: storecmd.LeaseExpire, ID: t.id, Revision: t.renewed})
		}
	}
	if len(orders) == 0 {
		return expired, nil
	}
	outcomes, err := k.write(s, orders...)
	for _, o := range outcomes {
		if o.Status == storecmd.OK {
			expired = append(expired, o.Leases[0])
		}
	}
	return expired, err
}

// revoke deletes expired leases and their keys. A write to all partitions holds each of them
// up until all have reached it, so it is ordered only if all have just answered.
func (k *Leases) revoke(s Store, expired []storecmd.Lease) error {
	var orders []storecmd.LeaseCommand
	for _, lease := range expired {
		orders = append(orders, storecmd.LeaseCommand{Kind: storecmd.LeaseRevoke, ID: lease.ID, Revision: lease.Granted})
	}
	service, _ := s.Service()
	partitions := orders[0].Partitions(service)
	if err := s.Probe(partitions, (&storecmd.LeaseCommand{Kind: storecmd.LeaseRead}).Encode()); err != nil {
		return err
	}
	if _, err := s.Write(partitions, encode(orders)); err != nil {
		return err
	}
	for _, lease := range expired {
		k.timers.remove(lease.ID)
	}
	return nil
}

// glance, read and write are a Store's calls, at the home partition.
func (k *Leases) glance(s Store, query ...storecmd.LeaseCommand) ([]storecmd.LeaseResult, error) {
	result, err := s.Glance(k.partition, query[0].Encode())
	return k.answered(s, [][]byte{result}, err)
}

func (k *Leases) read(s Store, queries ...storecmd.LeaseCommand) ([]storecmd.LeaseResult, error) {
	results, err := s.Read(k.partition, encode(queries))
	return k.answered(s, results, err)
}

func (k *Leases) write(s Store, commands ...storecmd.LeaseCommand) ([]storecmd.LeaseResult, error) {
	results, err := s.Write([]int{k.partition}, encode(commands))
	k.writesFail = err != nil
	return k.answered(s, results, err)
}

// answered takes the end of a call to the home partition. The clock moves before any timer is
// set from the results, so that no time from before a renewal counts against it.
func (k *Leases) answered(s Store, results [][]byte, err error) ([]storecmd.LeaseResult, error) {
	k.clock.count(s.Now(), err == nil)
	decoded := make([]storecmd.LeaseResult, len(results))
	for i := 0; err == nil && i < len(results); i++ {
		decoded[i], err = storecmd.DecodeLeaseResult(results[i])
	}
	if err != nil {
		return nil, err
	}
	return decoded, nil
}

func encode(commands []storecmd.LeaseCommand) [][]byte {
	encoded := make([][]byte, len(commands))
	for i := range commands {
		encoded[i] = commands[i].Encode()
	}
	return encoded
}
