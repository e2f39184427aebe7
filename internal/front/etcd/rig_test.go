package etcd_test

import (
	"context"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/mrpd/mrpd/node"
)

const patience = time.Minute

// Node 3 has no replica, so its calls all go to other nodes.
const clusterFile = `version: 1
rings:
  - {id: 10, acceptors: [1, 2, 3], storage: async}
  - {id: 11, acceptors: [1, 2, 3], storage: async}
  - {id: 12, acceptors: [1, 2, 3], storage: async}
  - {id: 13, acceptors: [1, 2, 3], storage: async}
store:
  strict: true
  partitioning: hash
  shared_ring: 10
  partitions:
    - {ring: 11, replicas: [1, 2]}
    - {ring: 12, replicas: [1, 2]}
    - {ring: 13, replicas: [1, 2]}
`

func startDev(dir, file string) (*node.Dev, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	path, free := filepath.Join(dir, "cluster.yaml"), "127.0.0.1:0"
	if err := os.WriteFile(path, []byte(file), 0o600); err != nil {
		return nil, err
	}
	return node.StartDev(ctx, node.DevConfig{Dir: filepath.Join(dir, "data"), File: path, EtcdAddrs: []string{free, free, free}})
}

// common is the cluster of the tests that keep to keys of their own, and compact nothing.
var common struct {
	once sync.Once
	dir  string
	dev  *node.Dev
	err  error
}

func TestMain(m *testing.M) {
	code := m.Run()
	if common.dev != nil {
		if err := common.dev.Close(); err != nil {
			fmt.Println(err)
			code = 1
		}
	}
	_ = os.RemoveAll(common.dir)
	os.Exit(code)
}

// A door is a test's connection to one node. Its keys start with prefix.
type door struct {
	*testing.T
	pb.KVClient
	pb.LeaseClient
	ctx    context.Context
	conn   *grpc.ClientConn
	dev    *node.Dev
	prefix string
}

func open(t *testing.T) *door {
	common.once.Do(func() {
		if common.dir, common.err = os.MkdirTemp("", "mrpd-etcd-"); common.err == nil {
			common.dev, common.err = startDev(common.dir, clusterFile)
		}
	})
	must(t, common.err)
	return connect(t, common.dev, 1)
}

// openFresh starts a cluster for one test.
func openFresh(t *testing.T) *door {
	dev, err := startDev(t.TempDir(), clusterFile)
	must(t, err)
	t.Cleanup(func() { must(t, dev.Close()) })
	return connect(t, dev, 1)
}

func connect(t *testing.T, dev *node.Dev, id int) *door {
	d := dial(t, dev.Nodes()[id-1].EtcdAddr())
	d.dev = dev
	return d
}

func dial(t *testing.T, addr string, options ...grpc.DialOption) *door {
	conn, err := grpc.NewClient("passthrough:///"+addr, append([]grpc.DialOption{
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)),
	}, options...)...)
	must(t, err)
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	t.Cleanup(func() {
		cancel()
		_ = conn.Close()
	})
	prefix := fmt.Sprintf("%s-%d/", t.Name(), time.Now().UnixNano())
	return &door{T: t, KVClient: pb.NewKVClient(conn), LeaseClient: pb.NewLeaseClient(conn), ctx: ctx, conn: conn, prefix: prefix}
}

// at returns a door to another node, for the same keys.
func (d *door) at(id int) *door {
	other := connect(d.T, d.dev, id)
	other.prefix = d.prefix
	return other
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func want[T comparable](t *testing.T, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s: got %v, want %v", what, got, wanted)
	}
}

// wantError compares code and text, as etcd's clients do.
func wantError(t *testing.T, what string, got, wanted error) {
	t.Helper()
	want(t, what, status.Convert(got).String(), status.Convert(wanted).String())
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%s: not within %v", what, patience)
		}
	}
}

func (d *door) key(name string) []byte { return []byte(d.prefix + name) }
func (d *door) end() []byte            { return []byte(strings.TrimSuffix(d.prefix, "/") + "0") }

func (d *door) all() *pb.RangeRequest { return &pb.RangeRequest{Key: d.key(""), RangeEnd: d.end()} }

func (d *door) put(name, value string) (revision int64) {
	d.Helper()
	resp, err := d.Put(d.ctx, &pb.PutRequest{Key: d.key(name), Value: []byte(value)})
	must(d.T, err)
	return resp.Header.Revision
}

func (d *door) read(req *pb.RangeRequest) *pb.RangeResponse {
	d.Helper()
	resp, err := d.Range(d.ctx, req)
	must(d.T, err)
	return resp
}

func (d *door) get(name string) *pb.RangeResponse {
	d.Helper()
	return d.read(&pb.RangeRequest{Key: d.key(name)})
}

func (d *door) txn(req *pb.TxnRequest) *pb.TxnResponse {
	d.Helper()
	resp, err := d.Txn(d.ctx, req)
	must(d.T, err)
	return resp
}

// show returns entries as "name=value name=value".
func (d *door) show(kvs ...*mvccpb.KeyValue) string {
	var words []string
	for _, kv := range kvs {
		words = append(words, fmt.Sprintf("%s=%.8s", strings.TrimPrefix(string(kv.GetKey()), d.prefix), kv.GetValue()))
	}
	return strings.Join(words, " ")
}

// ops wraps requests as the operations of a txn.
func ops(requests ...any) (all []*pb.RequestOp) {
	for _, request := range requests {
		op := new(pb.RequestOp)
		switch r := request.(type) {
		case *pb.RangeRequest:
			op.Request = &pb.RequestOp_RequestRange{RequestRange: r}
		case *pb.PutRequest:
			op.Request = &pb.RequestOp_RequestPut{RequestPut: r}
		case *pb.DeleteRangeRequest:
			op.Request = &pb.RequestOp_RequestDeleteRange{RequestDeleteRange: r}
		case *pb.TxnRequest:
			op.Request = &pb.RequestOp_RequestTxn{RequestTxn: r}
		}
		all = append(all, op)
	}
	return all
}

func (d *door) putOp(name, value string) *pb.PutRequest {
	return &pb.PutRequest{Key: d.key(name), Value: []byte(value)}
}

func (d *door) modIs(name string, revision int64) []*pb.Compare {
	return []*pb.Compare{{Key: d.key(name), Target: pb.Compare_MOD, TargetUnion: &pb.Compare_ModRevision{ModRevision: revision}}}
}

// A stream is a test's stream of watches.
type stream struct {
	*door
	client pb.Watch_WatchClient
}

func (d *door) watch(ctx context.Context) stream {
	d.Helper()
	client, err := pb.NewWatchClient(d.conn).Watch(ctx)
	must(d.T, err)
	return stream{d, client}
}

func (s stream) ask(req *pb.WatchCreateRequest) {
	s.Helper()
	must(s.T, s.client.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: req}}))
}

func (s stream) create(req *pb.WatchCreateRequest) *pb.WatchResponse {
	s.Helper()
	s.ask(req)
	resp := s.next()
	if !resp.Created || resp.Canceled {
		s.Fatalf("a creation got %v", resp)
	}
	return resp
}

func (s stream) askProgress() {
	s.Helper()
	must(s.T, s.client.Send(&pb.WatchRequest{RequestUnion: &pb.WatchRequest_ProgressRequest{ProgressRequest: &pb.WatchProgressRequest{}}}))
}

func (s stream) next() *pb.WatchResponse {
	s.Helper()
	resp, err := s.client.Recv()
	must(s.T, err)
	return resp
}

// events returns the next n as "PUT name=value, DELETE name=".
func (s stream) events(n int) string {
	s.Helper()
	var words []string
	for len(words) < n {
		for _, e := range s.next().Events {
			word := fmt.Sprint(e.Type, " ", s.show(e.Kv))
			if e.PrevKv != nil {
				word += " was " + string(e.PrevKv.Value)
			}
			words = append(words, word)
		}
	}
	return strings.Join(words, ", ")
}
