// Package topology defines the cluster file: which nodes play which roles in
// which rings, and how services are partitioned over them.
package topology

import (
	"time"

	"github.com/mrpd/mrpd/internal/ownership"
)

// NodeID names a node. Valid ids are 1 to 2³¹−1.
type NodeID uint32

// RingID names a ring, and so a multicast group. Valid ids are 1 to 2³¹−1.
type RingID uint32

// Storage says where a ring's acceptors keep their votes.
type Storage string

// The storage modes.
const (
	Sync   Storage = "sync"
	Async  Storage = "async"
	Memory Storage = "memory"
)

// A Cluster is a validated cluster file with every default filled in. It is
// never changed once built.
//
// Level, Retired, Ring.Since, Ring.Former, Ring.StrictSince, Ring.Switching, Ring.Widening,
// Service.QuotaSince, Service.FirstQuota, Service.Generation, Service.Owners, Service.PendingRing, Service.StoredLanes,
// and a Partition's id, Joining, Leaving, Standby and Retiring are the state of changes to a running cluster.
// They are stored with it, and are in no user's file.
type Cluster struct {
	Rings    []Ring    // by rising id
	Services []Service // by name; the built-in ones are "log" and "store"
	Merge    Merge
	Limits   Limits
	Retired  []RingID // rings that it once had, by rising id; none may return
	Level    Level
}

// A Ring is one instance of Ring Paxos.
type Ring struct {
	ID        RingID
	Name      string   // of a plain group; empty if it has none
	Acceptors []NodeID // in order of preference as coordinator
	Proposers []NodeID
	Learners  []NodeID // for a service's ring, the replicas that deliver it
	Storage   Storage
	Retention Retention
	Lead      time.Duration // how far the ring's slots run ahead of the clock
	Batch     int           // bytes at which a proposer closes a batch; 0 turns batching off
	Disk      string        // name of the disk that holds it; empty for the data folder
	// Strict puts a plain ring in real-time order with the others that set it. A service's
	// rings go by Service.Strict instead.
	Strict bool
	// StrictSince is the revision that last switched its set, or added a ring to that, and
	// Switching says that the set has yet to take that up (strict.go).
	StrictSince uint64
	Switching   bool
	// Widening says that the set only gains a PendingRing, or the rings of Standby partitions. Those take no write, so
	// the set is in order all the while.
	Widening bool
	// Former is the acceptors before a change to them, while that is under way.
	Former []NodeID
	// Since is the revision that added the ring; zero if it is as old as the cluster.
	Since uint64
	// AcceptLoss lets a sync ring go on after a majority has lost its data. It is
	// never stored, so that it cannot be left on.
	AcceptLoss bool
	Service    string // the service that owns it; empty for a plain group
}

// Retention says how long a plain ring keeps messages. The first limit reached
// applies, and zero means no limit.
type Retention struct {
	Time  time.Duration
	Size  int64
	Acked bool // also trim what every named subscriber has acknowledged
}

// A Service is a partitioned, replicated state machine.
type Service struct {
	Name            string
	Range           bool   // partitioned by key range rather than by hash
	SharedRing      RingID // zero for independent rings
	CheckpointEvery time.Duration
	Partitions      []Partition // by id; see IDs
	Strict          bool        // its rings are in real-time order with each other
	History         History     // store: what each partition keeps of its past
	Quota           int64       // store: bytes of keys and values per partition; zero for no limit
	Cache           int64       // log: bytes of recent entries in memory, per node
	SyncSegments    bool        // log: sync segment files before answering
	// QuotaSince is the revision that last changed Quota, if any has. FirstQuota is then the one
	// that the store began with.
	QuotaSince uint64
	FirstQuota int64
	// Generation counts the changes to its list of partitions. From the first on, Owners is the Table
	// that the service began with, and its replicas have the one in force: see Routed.
	Generation uint64
	Owners     *ownership.Table
	// PendingRing is a shared ring that is being added. Replicas merge it, but no request may use it
	// until it has become SharedRing (shared.go).
	PendingRing RingID
	StoredLanes []Lane // nil until its rings first change; see Lanes
}

// History bounds the past changes that a partition of the store keeps. The first limit
// reached applies.
type History struct {
	Time time.Duration
	Size int64 // bytes
}

// DefaultHistory holds unless the cluster file says otherwise. A stored file leaves it out,
// as one of level 1 must, so it can never change.
var DefaultHistory = History{Time: 5 * time.Minute, Size: 256 << 20}

// A Partition is the replicas that deliver the same rings.
type Partition struct {
	Ring     RingID
	Replicas []NodeID
	Joining  []NodeID // those of Replicas that a change under way has added
	Leaving  []NodeID // those that it will remove
	Standby  bool     // a change under way has added it, and has yet to let any key move there
	Retiring bool     // a change under way moves its keys away, and will then remove it
	From     string   // range partitioning: its lowest key
	Logs     []string // log: names pinned to it
}

// Merge holds the paper's M, Δ and λ.
type Merge struct {
	M      uint64
	Delta  time.Duration
	Lambda uint64 // slots per second
}

// Limits bounds what clients may send.
type Limits struct {
	Message int // bytes in one message or value
}
