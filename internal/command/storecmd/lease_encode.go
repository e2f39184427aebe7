package storecmd

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/mrpd/mrpd/internal/base/wire"
)

// leaseFormat is the first format that has leases.
const leaseFormat = 2

// IsLease reports whether an encoded command is for DecodeLease, and not for Decode.
func IsLease(b []byte) bool { return len(b) > 1 && b[0] == leaseFormat && Kind(b[1]) >= LeaseGrant }

// Encode returns the command's bytes, in the notation of Command.Encode.
//
//	format (one byte, 2) | kind | id | time to live in ms | revision | after
func (c *LeaseCommand) Encode() []byte { return c.Append(nil) }

// Append implements command.Command. It rounds the time to live up.
func (c *LeaseCommand) Append(b []byte) []byte {
	ttl := c.TTL + time.Millisecond - 1
	b = wire.AppendUints(append(b, leaseFormat, byte(c.Kind)), c.ID, uint64(ttl.Milliseconds()), c.Revision)
	return wire.AppendBytes(b, c.After)
}

// DecodeLease parses and checks a command.
func DecodeLease(b []byte) (LeaseCommand, error) {
	if !IsLease(b) {
		return LeaseCommand{}, invalid("the store command is not about leases")
	}
	r := wire.NewReader(b[2:])
	c := LeaseCommand{Kind: Kind(b[1]), ID: r.Uint(), TTL: readTTL(r), Revision: r.Uint(), After: string(r.Bytes())}
	if err := r.Close(); err != nil {
		return LeaseCommand{}, invalid("store command: %v", err)
	}
	return c, c.check()
}

func readTTL(r *wire.Reader) time.Duration {
	ms := r.Uint()
	if ms > uint64(MaxTTL.Milliseconds()) {
		r.Fail("a time to live of %d ms", ms)
		return 0
	}
	return time.Duration(ms) * time.Millisecond
}

// maxLeaseBytes bounds what Lease.Append appends.
const maxLeaseBytes = 5*binary.MaxVarintLen64 + 1

// Append appends the lease as results and snapshots hold it.
//
//	id | time to live in ms | granted | renewed | renewed at | expired
func (l Lease) Append(b []byte) []byte {
	b = wire.AppendUints(b, l.ID, uint64(l.TTL.Milliseconds()), l.Granted, l.Renewed, uint64(l.RenewedAt))
	return wire.AppendBool(b, l.Expired)
}

// ReadLease reads what Lease.Append wrote.
func ReadLease(r *wire.Reader) Lease {
	return Lease{ID: r.Uint(), TTL: readTTL(r), Granted: r.Uint(), Renewed: r.Uint(), RenewedAt: int64(r.Uint()), Expired: r.Bool()}
}

// Encode returns the result's bytes.
//
//	format (one byte, 2) | status | revision | count | more | n | n × lease | m | m × key
func (r *LeaseResult) Encode() []byte {
	b := append(make([]byte, 0, 24+maxLeaseBytes*len(r.Leases)), leaseFormat, byte(r.Status))
	b = wire.AppendBool(wire.AppendUints(b, r.Revision, uint64(r.Count)), r.More)
	b = wire.AppendUint(b, len(r.Leases))
	for _, l := range r.Leases {
		b = l.Append(b)
	}
	b = wire.AppendUint(b, len(r.Keys))
	for _, key := range r.Keys {
		b = wire.AppendBytes(b, key)
	}
	return b
}

// DecodeLeaseResult parses a result.
func DecodeLeaseResult(b []byte) (LeaseResult, error) {
	if err := wire.CheckFormat(b, "store", leaseFormat); err != nil {
		return LeaseResult{}, err
	}
	r := &reader{Reader: *wire.NewReader(b[1:])}
	res := LeaseResult{Status: r.status(), Revision: r.Uint(), Count: int(r.Uint32()), More: r.Bool()}
	res.Leases = wire.List(&r.Reader, ReadLease)
	res.Keys = wire.List(&r.Reader, func(r *wire.Reader) string { return string(r.Bytes()) })
	if err := r.Close(); err != nil {
		return LeaseResult{}, fmt.Errorf("store result: %w", err)
	}
	return res, nil
}
