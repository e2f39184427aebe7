package etcd_test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"golang.org/x/net/http2"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/etcd"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/ownership"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/watch"
	"github.com/mrpd/mrpd/node"
)

// A shell is the two fronts with no store behind them. Each write that gets through fails with refusal.
type shell struct {
	replica.API
	*etcd.Server
	addr    string
	cluster atomic.Pointer[topology.Cluster]
	refusal error
	writes  atomic.Int32
	full    atomic.Bool
}

func (s *shell) Submit(replica.Request, replica.Stage) (replica.Pending, error) {
	s.writes.Add(1)
	return nil, s.refusal
}

func (*shell) Heads(context.Context, string, uint64, []replica.Part) (replica.Heads, error) {
	return replica.Heads{}, fault.ErrUnavailable
}

func (s *shell) Owners(service string) *ownership.Table {
	return s.cluster.Load().Service(service).FirstOwners()
}

func (*shell) ClusterID() string                     { return "0123" }
func (*shell) Stalled() error                        { return nil }
func (*shell) Members(context.Context) []etcd.Member { return nil }
func (*shell) Coordinator() topology.NodeID          { return 0 }
func (s *shell) DiskFull() bool                      { return s.full.Load() }

func (s *shell) adopt(t *testing.T, strict bool, level topology.Level) {
	c, err := topology.Parse("cluster.yaml", []byte(clusterFile))
	must(t, err)
	c.Level, c.Service(topology.StoreService).Strict = level, strict
	s.cluster.Store(c)
}

func startShell(t *testing.T, refusal error, front server.Config, limits etcd.Limits) *shell {
	s, log := &shell{refusal: refusal}, slog.New(slog.DiscardHandler)
	s.adopt(t, true, topology.Level2)
	roles := server.Roles{Replicas: s, Watches: watch.NewHub("", nil)}
	front.NodeID, front.Logger, front.ClusterID, front.Cluster = 1, log, s.ClusterID, s.cluster.Load
	front.Roles = func() (server.Roles, error) { return roles, nil }
	thrift := server.New(front)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	s.addr = l.Addr().String()
	s.Server = etcd.Start(l, etcd.Config{NodeID: 1, Node: s, Front: thrift, TLS: front.TLS, Limits: limits, Logger: log}, func(err error) { t.Error(err) })
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		s.Shutdown(ctx)
		_ = thrift.Shutdown(ctx)
		roles.Watches.Close()
		want(t, "connections after a shutdown", s.Stats().Conns, 0)
	})
	return s
}

func (d *door) tryPut() error {
	_, err := d.Put(d.ctx, d.putOp("k", "v"))
	return err
}

func (d *door) tryMembers() error {
	_, err := pb.NewClusterClient(d.conn).MemberList(d.ctx, &pb.MemberListRequest{})
	return err
}

func (s *shell) socket(t *testing.T) net.Conn {
	nc, err := net.Dial("tcp", s.addr)
	must(t, err)
	t.Cleanup(func() { _ = nc.Close() })
	must(t, nc.SetDeadline(time.Now().Add(patience)))
	return nc
}

func TestAFailedWriteIsNotRepeated(t *testing.T) {
	for ours, theirs := range map[error]error{
		fault.ErrOutcomeUnknown: rpctypes.ErrGRPCTimeout,
		fault.ErrUnavailable:    rpctypes.ErrGRPCNoLeader,
		fault.ErrOverloaded:     rpctypes.ErrGRPCRequestTooManyRequests,
		fault.ErrFull:           rpctypes.ErrGRPCNoSpace,
	} {
		s := startShell(t, ours, server.Config{}, etcd.DefaultLimits())
		d := dial(t, s.addr)
		wantError(t, "a put", d.tryPut(), theirs)
		_, err := d.Txn(d.ctx, &pb.TxnRequest{Success: ops(d.putOp("k", "v"))})
		wantError(t, "a txn", err, theirs)
		want(t, "writes submitted", s.writes.Load(), 2)
	}
}

func TestAFullDiskIsAnAlarm(t *testing.T) {
	s := startShell(t, fault.ErrUnavailable, server.Config{}, etcd.DefaultLimits())
	s.full.Store(true)
	d := dial(t, s.addr)
	wantError(t, "a put", d.tryPut(), rpctypes.ErrGRPCNoSpace)
	resp, err := pb.NewMaintenanceClient(d.conn).Alarm(d.ctx, &pb.AlarmRequest{})
	must(t, err)
	want(t, "the alarm", resp.Alarms[0].Alarm, pb.AlarmType_NOSPACE)
}

func TestItNeedsAStrictStoreAtLevelTwo(t *testing.T) {
	s := startShell(t, fault.ErrFull, server.Config{}, etcd.DefaultLimits())
	d := dial(t, s.addr)
	w := d.watch(d.ctx)
	must(t, d.tryMembers())
	s.adopt(t, false, topology.Level2)
	_, ended := w.client.Recv()
	for _, err := range []error{ended, d.tryPut()} {
		want(t, "the code", status.Code(err), codes.FailedPrecondition)
		wantText(t, err.Error(), "needs a strict store")
	}
	s.adopt(t, true, topology.Level1)
	wantText(t, d.tryPut().Error(), "mrpd cluster upgrade")
	want(t, "writes submitted", s.writes.Load(), 0)

	_, err := startDev(t.TempDir(), strings.Replace(clusterFile, "strict: true", "strict: false", 1))
	wantText(t, err.Error(), "needs a strict store")
}

func TestNoOpenListeningWithoutTLS(t *testing.T) {
	// Neither gets as far as opening a socket.
	_, err := node.Start(node.Config{ID: 1, ZooKeeper: "127.0.0.1:0", Dir: t.TempDir(), EtcdAddr: "0.0.0.0:0"})
	want(t, "a node", errors.Is(err, client.ErrInvalid) && strings.Contains(err.Error(), "--insecure"), true)
	_, err = node.StartDev(t.Context(), node.DevConfig{Dir: t.TempDir(), EtcdAddrs: []string{"0.0.0.0:0"}})
	want(t, "a cluster in one process", errors.Is(err, client.ErrInvalid) && strings.Contains(err.Error(), "loopback"), true)
}

func TestCertificatesAndRoles(t *testing.T) {
	dir := t.TempDir()
	_, err := pki.NewCA(dir, time.Hour)
	must(t, err)
	issue := func(id pki.Identity) *pki.Credentials {
		files, err := pki.Issue(dir, id, nil, time.Hour)
		must(t, err)
		c, err := pki.Load(files, slog.New(slog.DiscardHandler))
		must(t, err)
		return c
	}
	s := startShell(t, fault.ErrFull, server.Config{TLS: issue(pki.NodeIdentity(1))}, etcd.DefaultLimits())
	as := func(config *tls.Config) *door {
		return dial(t, s.addr, grpc.WithTransportCredentials(credentials.NewTLS(config)))
	}
	reader, writer := issue(pki.Identity{Role: pki.ReadOnly, Name: "reader"}), issue(pki.Identity{Role: pki.ReadWrite, Name: "writer"})
	anonymous := reader.Client()
	anonymous.Certificates = nil
	want(t, "without TLS", status.Code(dial(t, s.addr).tryMembers()), codes.Unavailable)
	want(t, "without a certificate", status.Code(as(anonymous).tryMembers()), codes.Unavailable)

	d := as(reader.Client())
	must(t, d.tryMembers())
	_, deleting := d.DeleteRange(d.ctx, &pb.DeleteRangeRequest{Key: d.key("k")})
	_, inElse := d.Txn(d.ctx, &pb.TxnRequest{Failure: ops(d.putOp("k", "v"))})
	_, compacting := d.Compact(d.ctx, &pb.CompactionRequest{Revision: 1})
	_, granting := d.LeaseGrant(d.ctx, &pb.LeaseGrantRequest{TTL: 5})
	_, revoking := d.LeaseRevoke(d.ctx, &pb.LeaseRevokeRequest{ID: 5})
	renewals, err := d.LeaseKeepAlive(d.ctx)
	must(t, err)
	must(t, renewals.Send(&pb.LeaseKeepAliveRequest{ID: 5}))
	_, renewing := renewals.Recv()
	for _, err := range []error{d.tryPut(), deleting, inElse, compacting, granting, revoking, renewing} {
		wantError(t, "a reader's write", err, rpctypes.ErrGRPCPermissionDenied)
	}
	post := func(c *pki.Credentials) int {
		req, err := http.NewRequestWithContext(d.ctx, "POST", "https://"+s.addr+"/v3/kv/put", strings.NewReader(`{"key":"aw=="}`))
		must(t, err)
		resp, err := (&http.Transport{TLSClientConfig: c.Client(), ForceAttemptHTTP2: true, DisableKeepAlives: true}).RoundTrip(req)
		must(t, err)
		must(t, resp.Body.Close())
		return resp.StatusCode
	}
	want(t, "a reader's write in JSON", post(reader), http.StatusForbidden)
	want(t, "writes submitted", s.writes.Load(), 0)
	wantError(t, "a writer's", as(writer.Client()).tryPut(), rpctypes.ErrGRPCNoSpace)
	post(writer)
	want(t, "writes submitted", s.writes.Load(), 2)
}

func TestConnectionsAreBounded(t *testing.T) {
	var reserve atomic.Bool
	front := server.Config{Limits: server.Limits{Conns: 9}, InReserve: func(net.Conn) bool { return reserve.Load() }}
	s := startShell(t, nil, front, etcd.DefaultLimits())
	refused := func(why string) {
		_, err := s.socket(t).Read(make([]byte, 1))
		want(t, why, errors.Is(err, io.EOF), true)
	}
	for range 8 {
		s.socket(t)
	}
	reserve.Store(true)
	refused("one that takes a reserved descriptor")
	reserve.Store(false)
	last := s.socket(t)
	refused("one over the limit")
	must(t, last.Close())
	eventually(t, "room again", func() bool { return dial(t, s.addr).tryMembers() == nil })
}

func TestCallsAreBounded(t *testing.T) {
	s := startShell(t, nil, server.Config{}, etcd.Limits{Calls: 2, Transit: 1 << 20})
	d := dial(t, s.addr)
	ctx, cancel := context.WithCancel(d.ctx)
	d.watch(ctx)
	d.watch(ctx)
	wantError(t, "a third", d.tryMembers(), rpctypes.ErrGRPCRequestTooManyRequests)
	cancel()
	eventually(t, "their end", func() bool { return s.Stats().Calls == 0 })
	must(t, d.tryMembers())
}

func TestBytesInTransitAreBounded(t *testing.T) {
	s := startShell(t, fault.ErrFull, server.Config{}, etcd.Limits{Calls: 100, Transit: 256 << 10})
	d := dial(t, s.addr)
	for range 20 { // what has arrived whole no longer counts
		_, err := d.Put(d.ctx, d.putOp("k", strings.Repeat("x", 100<<10)))
		wantError(t, "a put", err, rpctypes.ErrGRPCNoSpace)
	}
	unfinished := s.socket(t)
	_, _ = io.WriteString(unfinished, "POST /v3/kv/put HTTP/1.1\r\nHost: a\r\nContent-Length: 999999\r\n\r\n{\"key\":\""+strings.Repeat("x", 300<<10))
	_, err := unfinished.Read(make([]byte, 1))
	var timeout net.Error
	want(t, "its connection is closed", err != nil && (!errors.As(err, &timeout) || !timeout.Timeout()), true)
	eventually(t, "only the other is left", func() bool { return s.Stats().Conns == 1 })
}

// By default gRPC closes a connection at its fourth ping, if they are under five minutes apart.
// Here the last of them comes late enough to pass.
func TestPingsMayBeFiveSecondsApart(t *testing.T) {
	t.Parallel()
	nc := startShell(t, nil, server.Config{}, etcd.DefaultLimits()).socket(t)
	_, err := io.WriteString(nc, http2.ClientPreface)
	must(t, err)
	framer := http2.NewFramer(nc, nc)
	must(t, framer.WriteSettings())
	awaitAck := func() {
		for {
			frame, err := framer.ReadFrame()
			must(t, err)
			if h := frame.Header(); h.Type == http2.FrameGoAway {
				t.Fatal("the server has sent the client away")
			} else if h.Flags.Has(http2.FlagPingAck) {
				return
			}
		}
	}
	awaitAck()
	for _, pause := range []time.Duration{0, 0, 0, 5500 * time.Millisecond} {
		<-time.After(pause)
		must(t, framer.WritePing(false, [8]byte{}))
		awaitAck()
	}
	must(t, framer.WriteSettings())
	awaitAck()
}
