// Package registry holds a cluster's topology and membership: in ZooKeeper, or
// in this process for `mrpd dev`. Both run the same code over a tree of znodes.
//
// The registry is off the data path. Whatever happens to ZooKeeper, View keeps
// the last good topology and addresses.
package registry

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// The refusals. A call whose context ends first, or that is made after Close,
// fails with fault.ErrUnavailable instead. It may have taken effect, and is safe
// to repeat.
var (
	// ErrChanged: the registry already holds a different topology.
	ErrChanged = errors.New("the topology differs")
	// ErrWrongCluster: the registry is empty, or holds another cluster than the
	// one expected.
	ErrWrongCluster = errors.New("wrong cluster")
	// ErrEmpty is the kind of ErrWrongCluster that an empty registry gives.
	ErrEmpty = fmt.Errorf("%w: the registry is empty", ErrWrongCluster)
	// ErrIDInUse: another process has joined under this node id.
	ErrIDInUse = errors.New("node id in use")
	// ErrSuperseded: another folder has since taken this one's place.
	ErrSuperseded = errors.New("folder superseded")
	// ErrStale: another revision has been published since the one given.
	ErrStale = errors.New("stale revision")
)

// A Member is a node and where to reach it.
type Member struct {
	ID     topology.NodeID `json:"id"`
	Folder string          `json:"folder"` // the data folder's random id, as text

	PeerAddr   string `json:"peer_addr"`
	ClientAddr string `json:"client_addr"`
	HTTPAddr   string `json:"http_addr"`
}

// A View is what a Registry last learned. Its maps and Cluster are shared, and
// nobody may change them.
type View struct {
	ClusterID string            // 32 random hex digits; "" until a topology is seen
	Cluster   *topology.Cluster // nil until then; the same pointer while Revision is the same
	Revision  uint64            // 1 for the first Apply; rises with each change
	Target    *topology.Cluster // what a change under way leads to, or nil
	// AcceptLoss is the rings that may go on without a lost majority. It is empty
	// whenever ZooKeeper cannot confirm it.
	AcceptLoss []topology.RingID

	Members map[topology.NodeID]Member  // last known addresses, also of nodes that are down
	Folders map[topology.NodeID]Folders // of the same nodes
	Alive   map[topology.NodeID]bool    // a hint, late by up to a session timeout

	Problem string // in plain words; "" when all is well
}

// Applied is the result of Apply.
type Applied struct {
	ClusterID string
	Created   bool // this call made the cluster
}

// A Registry is one process's handle on a cluster. It is safe for concurrent use.
//
// It is pinned to the first cluster id that it sees. If ZooKeeper comes back
// empty or with another cluster, it sets View's Problem and writes nothing until
// the right data returns.
type Registry interface {
	Restorer

	// Apply stores the topology and a new cluster id, atomically. It is safe to
	// repeat or race: the same topology again changes nothing, and a different
	// one gets ErrChanged. A cluster that it makes is at the newest feature level.
	Apply(ctx context.Context, c *topology.Cluster) (Applied, error)

	// Publish makes the revision after base, or fails with ErrStale. So does a call
	// whose reply was lost: read again. target is nil unless a change is under way.
	// The feature level stays as it is, whatever c's.
	Publish(ctx context.Context, base uint64, c, target *topology.Cluster) error

	// Raise publishes the survey's topology at a higher feature level. It fails with
	// ErrStale as Publish does, and also if a node that the survey found running has
	// registered again, since that may be another binary than the one that reported.
	Raise(ctx context.Context, s *Survey, level topology.Level) error

	// Survey reads the View afresh, with what each running node last reported. It
	// fails with ErrEmpty if there is no cluster.
	Survey(ctx context.Context) (Survey, error)

	// SetReport has this node's registration carry r, soon. It never blocks.
	SetReport(r Report)

	// AcceptLoss sets every View's AcceptLoss until the next call, or until this
	// Registry loses its session. While another has it set, it does nothing.
	AcceptLoss(ctx context.Context, rings []topology.RingID) error

	// Reinstate lets a superseded folder join again, and supersedes the node's
	// current one. It fails with ErrIDInUse while that is running.
	Reinstate(ctx context.Context, id topology.NodeID, folder string) error

	// Rebuild stores a cluster in a registry that has lost it, or that holds an older
	// revision, a lower feature level or older records of folders. It reports false if
	// there was no need.
	Rebuild(ctx context.Context, from *Copy) (bool, error)

	// View never blocks. It reflects every Apply and Join that has returned on
	// this Registry, unless the connection was lost just then.
	View() View

	// Changed is signalled after each change of View. It holds one signal, for
	// one receiver, and is never closed.
	Changed() <-chan struct{}

	// Join records m's addresses and keeps it alive until Close, through any
	// outage. It waits while ZooKeeper is unreachable, and fails with
	// ErrWrongCluster unless the registry holds clusterID.
	//
	// first reports whether m.Folder is the first folder that ever joined under
	// m.ID in this cluster; any other may have forgotten votes. The answer for a
	// folder never changes, so make the folder's id durable before joining. A new
	// folder supersedes the node's last, which from then on gets ErrSuperseded.
	//
	// A registration by the same folder is taken over at once. One by another
	// folder gets two session timeouts, as the server grants them, to vanish. Then
	// Join fails with ErrIDInUse. A Registry joins as one node and one folder only.
	Join(ctx context.Context, clusterID string, m Member) (first bool, err error)

	// Close leaves the cluster at once, if ZooKeeper can be reached.
	Close() error
}

// defaultSessionTimeout is within what a ZooKeeper with default settings grants.
const defaultSessionTimeout = 6 * time.Second

// Options configure OpenZooKeeper. The zero value is usable.
type Options struct {
	Logger         *slog.Logger // nil discards
	Access         Access
	SessionTimeout time.Duration // zero for defaultSessionTimeout
	ClusterID      string        // the cluster that this node's folder belongs to, if any
}
