package node

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/cluster/registry"
)

// strictly makes a store from storeOf strict.
func strictly(store string) string {
	return strings.Replace(store, "\nstore:\n", "\nstore:\n  strict: true\n", 1)
}

// startEtcdRig starts nodes 1 to 3, each with a port for etcd's API.
func startEtcdRig(t *testing.T, store string) *rig {
	const free = "127.0.0.1:0"
	r := newRig(t, strictly(store))
	r.cfg.EtcdAddrs = []string{free, free, free}
	r.start(r.ids...)
	return r
}

// dialEtcd uses no TLS if config is nil.
func (r *rig) dialEtcd(n *Node, config *tls.Config) *grpc.ClientConn {
	security := insecure.NewCredentials()
	if config != nil {
		security = credentials.NewTLS(config)
	}
	conn, err := grpc.NewClient("passthrough:///"+n.EtcdAddr(), grpc.WithTransportCredentials(security), grpc.WithNoProxy())
	r.must(err)
	r.Cleanup(func() { _ = conn.Close() })
	return conn
}

// putIf puts a number if the key was last changed at a revision.
func putIf(key string, revision, number int64) *pb.TxnRequest {
	put := &pb.PutRequest{Key: []byte(key), Value: strconv.AppendInt(nil, number, 10)}
	return &pb.TxnRequest{
		Compare: []*pb.Compare{{Key: put.Key, Target: pb.Compare_MOD, TargetUnion: &pb.Compare_ModRevision{ModRevision: revision}}},
		Success: []*pb.RequestOp{{Request: &pb.RequestOp_RequestPut{RequestPut: put}}},
	}
}

func TestEtcdsPortGoesByCertificatesAndRoles(t *testing.T) {
	t.Parallel()
	r := newRig(t, "id: 1, acceptors: [1]}]\nstore:\n  strict: true\n  partitions: [{ring: 1, replicas: [1]")
	ours, others := t.TempDir(), t.TempDir()
	for _, dir := range []string{ours, others} {
		_, err := pki.NewCA(dir, time.Hour)
		r.must(err)
	}
	issue := func(dir string, role pki.Role, name string) *tls.Config {
		files, err := pki.Issue(dir, pki.Identity{Role: role, Name: name}, nil, time.Hour)
		r.must(err)
		c, err := pki.Load(files, r.cfg.Logger)
		r.must(err)
		return c.Client()
	}
	cfg, err := r.cfg.node(1)
	r.must(err)
	cfg.EtcdAddr = "127.0.0.1:0"
	cfg.TLS, err = pki.Issue(ours, pki.NodeIdentity(1), nil, time.Hour)
	r.must(err)
	n, err := start(cfg, func(registry.Options) (registry.Registry, error) { return r.local.Open(), nil })
	r.must(err)
	r.nodes[1] = n
	r.must(n.WaitReady(r.ctx))

	reader, writer := issue(ours, pki.ReadOnly, "reader"), issue(ours, pki.ReadWrite, "writer")
	anonymous, stranger := writer.Clone(), writer.Clone() // both trust the node, so it is the node that refuses
	anonymous.Certificates = nil
	foreign := &issue(others, pki.ReadWrite, "writer").Certificates[0]
	stranger.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return foreign, nil }
	post := func(config *tls.Config, path string) (code int, body string) {
		url := "https://" + n.EtcdAddr() + path
		if config == nil {
			url = "http://" + n.EtcdAddr() + path
		}
		req, err := http.NewRequestWithContext(r.ctx, "POST", url, strings.NewReader(`{"key":"aw==","value":"anNvbg=="}`))
		r.must(err)
		resp, err := (&http.Transport{TLSClientConfig: config, DisableKeepAlives: true}).RoundTrip(req)
		if err != nil {
			return 0, err.Error()
		}
		b, err := io.ReadAll(resp.Body)
		r.must(errors.Join(err, resp.Body.Close()))
		return resp.StatusCode, string(b)
	}
	for _, test := range []struct {
		who    string
		config *tls.Config
		grpc   codes.Code
		json   int // zero if there is no response
	}{
		{"a writer", writer, codes.OK, http.StatusOK},
		{"a reader", reader, codes.PermissionDenied, http.StatusForbidden},
		{"a client without TLS", nil, codes.Unavailable, 0},
		{"a client without a certificate", anonymous, codes.Unavailable, 0},
		{"a writer of another CA", stranger, codes.Unavailable, 0},
	} {
		_, err := pb.NewKVClient(r.dialEtcd(n, test.config)).Put(r.ctx, &pb.PutRequest{Key: []byte("k")})
		if code, body := post(test.config, "/v3/kv/put"); status.Code(err) != test.grpc || code != test.json {
			t.Errorf("the puts of %s got %v, and %d %s", test.who, err, code, body)
		}
	}

	conn, key := r.dialEtcd(n, reader), []byte("k")
	_, deleting := pb.NewKVClient(conn).DeleteRange(r.ctx, &pb.DeleteRangeRequest{Key: key})
	_, inTxn := pb.NewKVClient(conn).Txn(r.ctx, putIf("new", 0, 1))
	_, granting := pb.NewLeaseClient(conn).LeaseGrant(r.ctx, &pb.LeaseGrantRequest{TTL: 5})
	for _, err := range []error{deleting, inTxn, granting} {
		if !errors.Is(err, rpctypes.ErrGRPCPermissionDenied) {
			t.Errorf("a reader's write got %v", err)
		}
	}
	all, err := pb.NewKVClient(conn).Range(r.ctx, &pb.RangeRequest{Key: []byte{0}, RangeEnd: []byte{0}})
	r.must(err)
	if len(all.Kvs) != 1 || all.Kvs[0].Version != 2 {
		t.Errorf("the store has %v, and not just the writer's two puts", all.Kvs)
	}
	if code, body := post(reader, "/v3/kv/range"); code != http.StatusOK || !strings.Contains(body, "anNvbg==") {
		t.Errorf("a reader's read in JSON got %d %s", code, body)
	}
	watches, err := pb.NewWatchClient(conn).Watch(r.ctx)
	r.must(err)
	r.must(watches.Send(watchFrom(1)))
	for events := 0; events < 2; {
		resp, err := watches.Recv()
		r.must(err)
		events += len(resp.Events)
	}
	members, err := pb.NewClusterClient(conn).MemberList(r.ctx, &pb.MemberListRequest{})
	r.must(err)
	if got := fmt.Sprint(members.Members[0].ClientURLs); got != "[https://"+n.EtcdAddr()+"]" {
		t.Errorf("the node's URLs are %s", got)
	}
}

// watchFrom asks for the events of all keys.
func watchFrom(revision int64) *pb.WatchRequest {
	all := &pb.WatchCreateRequest{Key: []byte{0}, RangeEnd: []byte{0}, StartRevision: revision}
	return &pb.WatchRequest{RequestUnion: &pb.WatchRequest_CreateRequest{CreateRequest: all}}
}

// A txn that changes nothing runs at a revision above the latest change. A client that was
// given that would see the next header go back, and could not read at it.
func TestNoHeaderIsAheadOfTheStoreWhileAPartitionIsDown(t *testing.T) {
	t.Parallel()
	r := startEtcdRig(t, storeOf("range", "11, replicas: [1]", "12, replicas: [3], from: m"))
	kv := pb.NewKVClient(r.dialEtcd(r.nodes[1], nil))
	put, err := kv.Txn(r.ctx, putIf("a", 0, 1))
	r.must(err)
	r.stop(3)
	failed, err := kv.Txn(r.ctx, putIf("a", 0, 2))
	if err == nil && failed.Header.Revision != put.Header.Revision {
		t.Errorf("the header has revision %d, and the latest change is at %d", failed.Header.Revision, put.Header.Revision)
	}
	if err != nil && status.Code(err) != codes.Unavailable {
		t.Error(err)
	}
}
