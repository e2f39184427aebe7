package mrpstore

import "github.com/mrpd/mrpd/internal/command/storecmd"

// leases is the table of leases. No command grants one yet, so it is always empty.
type leases struct{}

// admit says whether so many more keys may join a lease.
func (*leases) admit(uint64, int) storecmd.Status { return storecmd.NoLease }

// move takes a key from one lease to another. Zero is no lease.
func (*leases) move(string, uint64, uint64) {}

func (*leases) clone() leases     { return leases{} }
func (*leases) save(*blockWriter) {}
func (*leases) load(*blockReader) {}
