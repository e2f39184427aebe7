package topology

// A set is rings that are in real-time order with each other: the plain rings that set Strict,
// or all the rings of a service that does, or that is gaining a shared ring.
//
// A node may go by an old topology for any length of time. So a change to a set is written
// into the log of each of its rings, as the revision that made it, and a node that lacks that
// revision serves nothing that follows.

// IsStrict reports whether one of c's rings is in a set.
func (c *Cluster) IsStrict(r *Ring) bool {
	if s := c.Service(r.Service); s != nil {
		return s.Strict || s.PendingRing != 0
	}
	return r.Strict
}

// StrictAsOf reports whether a ring's entries, up to one whose StrictSince is since, are in
// real-time order with its set. c must have been in force when a sync of the ring began, and
// the entry must be no earlier than the last that the sync found decided.
func (c *Cluster) StrictAsOf(id RingID, since uint64) bool {
	r := c.Ring(id)
	return r != nil && c.IsStrict(r) && (!r.Switching || r.Widening) && since <= r.StrictSince
}
