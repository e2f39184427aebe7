package etcd

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/server"
)

// attendEvery is how often a stream checks that the node can still serve it.
const attendEvery = 500 * time.Millisecond

// A call is one request, or one message of a stream, on its way to the store. It is also the
// context that a unary handler gets.
type call struct {
	context.Context
	*server.Visit
	s *Server
	*checkedCluster
}

func callOf(ctx context.Context) *call { return ctx.(*call) }

// begin starts a call whose request has so many bytes. The caller must call End.
func (s *Server) begin(ctx context.Context, size int) (*call, error) {
	v, err := s.cfg.Front.Visit(connOf(ctx).peer, size)
	if err != nil {
		return nil, err
	}
	checked := s.checked.Load()
	if checked == nil || checked.cluster != v.Cluster {
		checked = s.check(v.Cluster)
		s.checked.Store(checked)
	}
	if checked.unfit != nil {
		v.End()
		return nil, checked.unfit
	}
	return &call{ctx, v, s, checked}, nil
}

// A checkedCluster is what calls need to know of one topology.
type checkedCluster struct {
	cluster   *topology.Cluster
	store     *topology.Service // it places keys as they were at first; Layout has them as they are
	clusterID uint64
	unfit     error // why the API cannot be served
}

func (s *Server) check(c *topology.Cluster) *checkedCluster {
	checked, id := &checkedCluster{cluster: c, store: c.Service(topology.StoreService)}, s.cfg.Node.ClusterID()
	checked.clusterID, _ = strconv.ParseUint(id[:min(len(id), 16)], 16, 64) // it is hex
	switching := func(p topology.Partition) bool { return p.Ring != 0 && !p.Standby && !c.StrictAsOf(p.Ring, 0) }
	if err := Check(c); err != nil {
		checked.unfit = status.Error(codes.FailedPrecondition, err.Error())
	} else if slices.ContainsFunc(checked.store.Partitions, switching) {
		checked.unfit = errSwitching
	}
	return checked
}

var errSwitching = status.Error(codes.Unavailable, "etcd's API needs a strict store, and the store's strict order is being switched")

// Check returns why a cluster cannot serve etcd's API, if it cannot.
func Check(c *topology.Cluster) error {
	if err := c.Level.Require(topology.Level2, "etcd's API"); err != nil {
		return err
	}
	if s := c.Service(topology.StoreService); s == nil || !s.Strict {
		return invalid("etcd's API needs a strict store; set `strict: true` under `store` in the cluster file")
	}
	return nil
}

func (k *call) header(revision uint64) *pb.ResponseHeader {
	k.s.heads.saw(revision)
	return &pb.ResponseHeader{ClusterId: k.clusterID, MemberId: uint64(k.s.cfg.NodeID), Revision: int64(revision)}
}

// run carries a command to the store. It never repeats one.
func (k *call) run(c *storecmd.Command) (storecmd.Result, error) {
	r, err := command.Run(k, k.Visit, c)
	if r.Status == storecmd.TooLarge || r.Status == storecmd.LeaseFull { // etcd has neither bound, and the store is not full
		err = status.Error(codes.ResourceExhausted, err.Error())
	}
	if err != nil && c.Grows() {
		err = k.blameDisk(err)
	}
	return r, err
}

// blameDisk tells a write that a full disk has refused from one that found no majority. A ring
// gives both the same kind of error.
func (k *call) blameDisk(err error) error {
	if errors.Is(err, fault.ErrUnavailable) && k.s.cfg.Node.DiskFull() {
		return fault.New(fault.ErrFull, "%v", err)
	}
	return err
}

// needsLeader reports whether a stream is to end while the store cannot decide.
func needsLeader(ctx context.Context) bool {
	return slices.Contains(metadata.ValueFromIncomingContext(ctx, rpctypes.MetadataRequireLeaderKey), rpctypes.MetadataHasLeader)
}

// checkStream returns why a stream cannot go on, if it cannot.
func (s *Server) checkStream(ctx context.Context) error {
	if s.stopping.Err() != nil {
		return rpctypes.ErrGRPCStopped
	}
	k, err := s.begin(ctx, 0)
	if err != nil {
		return interrupted(ctx, err)
	}
	k.End()
	if needsLeader(ctx) && s.cfg.Node.Stalled() != nil {
		return rpctypes.ErrGRPCNoLeader
	}
	return nil
}

// attend ends a stream that cannot go on. It returns once the stream has ended.
func (s *Server) attend(ctx context.Context, end context.CancelCauseFunc) {
	ticker := time.NewTicker(attendEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.stopping.Done():
		case <-ticker.C:
		}
		if err := s.checkStream(ctx); err != nil {
			end(err)
			return
		}
	}
}

// interrupted returns the error that ends a stream for a cause that may pass. etcd's client
// resumes a stream after any that is Unavailable but "no leader", so only one that has asked
// for that gets it.
func interrupted(ctx context.Context, cause error) error {
	if _, isStatus := status.FromError(cause); isStatus || errors.Is(cause, fault.ErrInvalid) {
		return cause
	}
	if needsLeader(ctx) && errors.Is(cause, fault.ErrUnavailable) {
		return rpctypes.ErrGRPCNoLeader
	}
	return status.Error(codes.Unavailable, cause.Error())
}

// translations gives etcd's error for each of mrpd's. The first that matches counts. Clients
// know etcd's errors by their exact text, so mrpd's own goes to the log if it says more.
var translations = []struct {
	ours, etcd error
	log        bool
}{
	{context.Canceled, rpctypes.ErrGRPCCanceled, false},
	{fault.ErrCompacted, rpctypes.ErrGRPCCompacted, false},
	{fault.ErrNoLease, rpctypes.ErrGRPCLeaseNotFound, false},
	{fault.ErrNotFound, rpctypes.ErrGRPCKeyNotFound, false},
	{fault.ErrExists, rpctypes.ErrGRPCLeaseExist, false},
	{fault.ErrDenied, rpctypes.ErrGRPCPermissionDenied, true},
	{fault.ErrFull, rpctypes.ErrGRPCNoSpace, true},
	{fault.ErrOverloaded, rpctypes.ErrGRPCRequestTooManyRequests, true},
	{context.DeadlineExceeded, rpctypes.ErrGRPCTimeout, false},
	{fault.ErrOutcomeUnknown, rpctypes.ErrGRPCTimeout, true},
	{fault.ErrResultGone, rpctypes.ErrGRPCTimeout, true},
	{fault.ErrUnavailable, rpctypes.ErrGRPCNoLeader, true},
	{fault.ErrWrongNode, rpctypes.ErrGRPCStopped, true},
}

func (s *Server) translate(m *method, err error) error {
	if _, isStatus := status.FromError(err); isStatus {
		return err
	}
	for _, t := range translations {
		if !errors.Is(err, t.ours) {
			continue
		}
		if t.log {
			s.cfg.Front.Warn("a call of etcd's API has failed", "method", m.name, "error", err.Error())
		}
		return t.etcd
	}
	if errors.Is(err, fault.ErrInvalid) {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	return status.Error(codes.Unknown, err.Error())
}
