package test

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/apache/thrift/lib/go/thrift"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/test/harness"
	idl "github.com/mrpd/mrpd/thrift/mrpd"
)

// A secured is a scenario with a CA, and a certificate for each node and each role.
type secured struct {
	*scenario
	certs string
}

func (s *secured) makeCert(args ...string) {
	s.t.Helper()
	_, err := mrpd.Run(s.ctx, nil, append(append([]string{"certs"}, args...), "--dir", s.certs)...)
	must(s.t, err)
}

func (s *secured) flags(name string) []string {
	files := pki.FilesIn(s.certs, name)
	return []string{"--tls-cert", files.Cert, "--tls-key", files.Key, "--tls-ca", files.CA}
}

func (s *secured) as(name string, stdin string, args ...string) (string, error) {
	return mrpd.Run(s.ctx, strings.NewReader(stdin), append(append(args, "--addr", strings.Join(s.Addrs(), ",")), s.flags(name)...)...)
}

func (s *secured) get(name, path string) int {
	s.t.Helper()
	credentials, err := pki.Load(pki.FilesIn(s.certs, cmp.Or(name, "admin")), slog.Default())
	must(s.t, err)
	transport := &http.Transport{TLSClientConfig: credentials.Client(), DisableKeepAlives: true}
	if name == "" {
		transport.TLSClientConfig.Certificates = nil
	}
	response, err := (&http.Client{Transport: transport}).Get("https://" + s.Node(1).HTTPAddr + path)
	must(s.t, err)
	defer response.Body.Close()
	return response.StatusCode
}

// thrift connects to node 1, and returns what makes a client of each service.
func (s *secured) thrift(name string) func(service string) thrift.TClient {
	s.t.Helper()
	credentials, err := pki.Load(pki.FilesIn(s.certs, name), slog.Default())
	must(s.t, err)
	conn, err := tls.Dial("tcp", s.Addrs()[0], credentials.Client())
	must(s.t, err)
	s.t.Cleanup(func() { _ = conn.Close() })
	protocol := thrift.NewTBinaryProtocolConf(thrift.NewStreamTransportRW(conn), nil)
	return func(service string) thrift.TClient {
		return thrift.NewTStandardClient(protocol, thrift.NewTMultiplexedProtocol(protocol, service))
	}
}

func (s *secured) waitLog(id uint32, text string) {
	s.t.Helper()
	must(s.t, harness.Eventually(s.ctx, func() error {
		if !strings.Contains(s.Node(id).Stderr(), text) {
			return fmt.Errorf("node %d has not logged %q", id, text)
		}
		return nil
	}))
}

func TestTLS(t *testing.T) {
	t.Parallel()
	s := &secured{newScenario(t, zktest.Start(t), "configs/three-nodes.yaml"), filepath.Join(t.TempDir(), "certs")}
	s.makeCert("ca")
	for _, role := range []string{"admin", "read-write", "read-only"} {
		s.makeCert("client", role, "--role", role)
	}
	for id := uint32(1); id <= 3; id++ {
		s.makeCert("node", fmt.Sprint(id))
		s.Node(id).Flags = append(s.flags(fmt.Sprint("node-", id)), "--pprof", "--engine", []string{"segments", "badger"}[id%2])
	}
	_, err := s.Apply(s.ctx)
	must(t, errors.Join(err, s.StartAll()))
	for _, e := range s.Endpoints {
		must(t, harness.Eventually(s.ctx, func() error {
			_, err := mrpd.Run(s.ctx, nil, append([]string{"ready", "--http-addr", e.HTTPAddr}, s.flags("read-only")...)...)
			return err
		}))
	}

	t.Run("roles", func(t *testing.T) {
		const txn = `{"ops":[{"op":"%s","key":"k"},{"op":"read","key":"other"}]}`
		writes := [][]string{
			{"multicast", "1", "m"}, {"store", "put", "k", "v", "--reply", "udp"}, {"store", "put", "k", "v", "--reply", "thrift"},
			{"log", "append", "l", "e"}, {"log", "trim", "l", "0"}, {"deliver", "1", "--name", "a"}, {"subscriber", "add", "b", "1"},
		}
		for _, args := range writes {
			_, err := s.as("read-write", "", args...)
			must(t, err)
			_, err = s.as("read-only", "", args...)
			wantFailure(t, err, "needs the role read-write", "with the role read-only")
		}
		_, err := s.as("read-only", fmt.Sprintf(txn, "delete"), "store", "txn")
		wantFailure(t, err, "needs the role read-write")
		for want, args := range map[string][]string{
			"m\n": {"deliver", "1"}, "v": {"store", "read", "k"}, "k\tv\n": {"store", "scan"}, "e\n": {"log", "tail", "l"},
		} {
			if got, err := s.as("read-only", "", args...); err != nil || got != want {
				t.Errorf("%v gave %q, %v", args, got, err)
			}
		}
		_, err = s.as("read-only", fmt.Sprintf(txn, "read"), "store", "txn")
		must(t, err)
		_, err = s.as("read-write", "", "backup", "-")
		wantFailure(t, err, "needs the role admin")
		_, err = s.as("admin", "", "backup", "-")
		must(t, err)
		_, err = s.as("read-write", "", "verify", "--duration", "500ms", "--reply", "udp")
		must(t, err)
	})

	t.Run("the Go client's error", func(t *testing.T) {
		c, err := client.New(client.Config{Addrs: s.Addrs(), TLS: pki.FilesIn(s.certs, "read-only")})
		must(t, err)
		defer c.Close()
		if _, err := c.Store().Put(s.ctx, "k", nil); !errors.Is(err, client.ErrDenied) || errors.Is(err, client.ErrOutcomeUnknown) {
			t.Errorf("got %v", err)
		}
	})

	t.Run("a read-only client cannot write without a session either", func(t *testing.T) {
		service := s.thrift("read-only")
		put := storecmd.Command{Kind: storecmd.Put, Key: "k"}
		_, submitErr := idl.NewReplicasClient(service("Replicas")).Submit(s.ctx,
			&idl.SubmitRequest{ServiceName: "store", Partitions: []int32{0}, Commands: [][]byte{put.Encode()}})
		_, txnErr := idl.NewStoreClient(service("Store")).Txn(s.ctx,
			&idl.TxnRequest{Ops: []*idl.TxnOp{{Kind: idl.TxnKind_PUT, Key: []byte("k")}}})
		_, bundleErr := idl.NewReplicasClient(service("Replicas")).SubmitBundle(s.ctx,
			&idl.BundleRequest{ServiceName: "store", Parts: []*idl.BundlePart{{Commands: [][]byte{put.Encode()}}}})
		for _, err := range []error{submitErr, txnErr, bundleErr} {
			if x, ok := errors.AsType[*idl.InvalidRequest](err); !ok || !x.GetDenied() {
				t.Errorf("got %v", err)
			}
		}
	})

	t.Run("results are fetched only with their session", func(t *testing.T) {
		replicas := idl.NewReplicasClient(s.thrift("read-write")("Replicas"))
		var ids [2]*idl.RequestId
		for i := range ids {
			opened, err := replicas.OpenSession(s.ctx, &idl.OpenSessionRequest{ServiceName: "store"})
			must(t, err)
			ids[i] = &idl.RequestId{Session: opened.Session, Number: 1}
		}
		_, err := idl.NewStoreClient(s.thrift("read-write")("Store")).Put(s.ctx, &idl.StoreWriteRequest{Key: []byte("k"), ID: ids[0]})
		must(t, err)
		partition := int32(topology.Dev().Service("store").PartitionOf("k"))
		for i, id := range ids {
			if got, err := replicas.Fetch(s.ctx, &idl.FetchRequest{ServiceName: "store", Partition: partition, ID: id}); (err == nil) != (i == 0) {
				t.Errorf("session %d got %v, %v", i, got, err)
			}
		}
	})

	t.Run("strangers", func(t *testing.T) {
		for _, args := range [][]string{{"status"}, {"multicast", "1", "m"}, {"store", "put", "k", "v"}} {
			_, err := mrpd.Run(s.ctx, nil, append(args, "--addr", s.Addrs()[0])...)
			wantFailure(t, err, "takes only TLS connections")
		}
		other := &secured{s.scenario, t.TempDir()}
		other.makeCert("ca")
		other.makeCert("client", "admin", "--role", "admin")
		_, err := other.as("admin", "", "multicast", "1", "m", "--timeout", "2s")
		wantFailure(t, err, "unknown authority")
	})

	t.Run("a client's certificate cannot join a ring", func(t *testing.T) {
		_, err := mrpd.Run(s.ctx, nil, append([]string{"status", "--timeout", "2s", "--addr", s.Node(1).PeerAddr}, s.flags("admin")...)...)
		wantFailure(t, err, "refuses this client's certificate")
		s.waitLog(1, "the role node is needed")
		for _, name := range []string{"admin", "node-2"} {
			_, err = mrpd.Run(s.ctx, nil, append([]string{"serve", "--id", "4", "--zookeeper", "127.0.0.1:1", "--data", t.TempDir()}, s.flags(name)...)...)
			wantFailure(t, err, "mrpd certs node 4")
		}
	})

	t.Run("HTTP", func(t *testing.T) {
		for path, allowed := range map[string]int{"/healthz": 0, "/readyz": 0, "/": 1, "/metrics": 1, "/status.json": 1, "/debug/pprof/heap": 3} {
			for rank, name := range []string{"", "read-only", "read-write", "admin"} {
				if got := s.get(name, path); rank >= allowed && got != http.StatusOK || rank < allowed && got != http.StatusForbidden {
					t.Errorf("%q got %d for %s", name, got, path)
				}
			}
		}
	})

	t.Run("Python", func(t *testing.T) {
		_, port, _ := net.SplitHostPort(s.Node(2).ClientAddr)
		files := pki.FilesIn(s.certs, "read-only")
		if got := runPython(s.ctx, t, "testdata/tls_client.py", port, files.Cert, files.Key, files.CA); got != "2\n" {
			t.Errorf("got %q", got)
		}
	})

	t.Run("files are private", func(t *testing.T) {
		for _, dir := range []string{s.certs, s.Node(1).Dir, s.Node(2).Dir} {
			must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
				if err == nil && info.Mode().Perm()&0o077 != 0 {
					t.Errorf("%s has the mode %v", path, info.Mode())
				}
				return nil // files come and go
			}))
		}
	})
}

func TestWithoutTLS(t *testing.T) {
	t.Parallel()
	d := startDev(t)
	s := &secured{&scenario{trial: trial{t: t, ctx: d.ctx}}, t.TempDir()}
	s.makeCert("ca")
	s.makeCert("client", "admin", "--role", "admin")
	_, err := mrpd.Run(d.ctx, nil, append([]string{"status", "--timeout", "2s", "--addr", d.addr(1)}, s.flags("admin")...)...)
	wantFailure(t, err, "does not use TLS")

	// The refusal comes before anything is opened.
	for _, flag := range []string{"--peer-addr", "--client-addr", "--http-addr"} {
		_, err := mrpd.Run(d.ctx, nil, "serve", "--id", "1", "--zookeeper", "127.0.0.1:1", "--data", t.TempDir(), flag, "0.0.0.0:0")
		wantStatus(t, err, 2, "without TLS", "--insecure")
	}
}
