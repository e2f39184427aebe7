package storecmd

// A Quota is a Config's word on a partition's quota: one more than its bytes, which are zero for
// no limit. The zero Quota leaves the partition with the one that it began with.
type Quota uint64

// QuotaOf returns the Quota that sets so many bytes.
func QuotaOf(bytes int64) Quota { return Quota(bytes) + 1 }

// Bytes returns the limit in force for a partition that began with another.
func (q Quota) Bytes(starting uint64) uint64 {
	if q == 0 {
		return starting
	}
	return uint64(q - 1)
}
