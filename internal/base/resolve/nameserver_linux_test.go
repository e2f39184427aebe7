package resolve_test

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/node"
)

// The first name server's silence outlasts every attempt to connect.
const resolvConf = "nameserver 127.0.0.2\nnameserver 127.0.0.3\noptions timeout:3\n"

const isolatedVariable = "RESOLVE_TEST_ISOLATED"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// isolate reports whether this process has a network and a resolv.conf of its own. If not,
// it has run the test in one that has.
func isolate(t *testing.T) bool {
	if testing.Short() {
		t.Skip("-short leaves out what needs namespaces")
	}
	if os.Getenv(isolatedVariable) != "" {
		path := filepath.Join(t.TempDir(), "resolv.conf")
		must(t, os.WriteFile(path, []byte(resolvConf), 0o600))
		must(t, syscall.Mount(path, "/etc/resolv.conf", "", syscall.MS_BIND, ""))
		must(t, exec.CommandContext(t.Context(), "ip", "link", "set", "lo", "up").Run())
		return true
	}
	cmd := exec.CommandContext(t.Context(), "unshare", "--map-root-user", "--net", "--mount", os.Args[0], "-test.run=^"+t.Name()+"$", "-test.v")
	cmd.Env = append(os.Environ(), isolatedVariable+"=1", "GODEBUG=netdns=go")
	if out, err := cmd.CombinedOutput(); err != nil || !bytes.Contains(out, []byte("--- PASS: "+t.Name())) {
		t.Fatalf("%v\n%s", err, out)
	}
	return false
}

// serveNames answers that every name has the address 127.0.0.1 and no other, until conn is closed.
func serveNames(conn net.PacketConn) {
	const headerBytes, typeA = 12, 1
	query := make([]byte, 1500)
	for {
		_, from, err := conn.ReadFrom(query)
		if err != nil {
			return
		}
		nameEnd := headerBytes + bytes.IndexByte(query[headerBytes:], 0) + 1
		reply := append([]byte{query[0], query[1], 0x85, 0x80, 0, 1, 0, 0, 0, 0, 0, 0}, query[headerBytes:nameEnd+4]...)
		if query[nameEnd+1] == typeA {
			reply[7] = 1 // the number of answers
			reply = append(reply, 0xc0, headerBytes, 0, typeA, 0, 1, 0, 0, 0, 0, 0, 4, 127, 0, 0, 1)
		}
		_, _ = conn.WriteTo(reply, from)
	}
}

// ZooKeeper, the peers and the client's nodes are all known by name alone.
func TestAClusterFormsThoughTheFirstNameServerIsSilent(t *testing.T) {
	if !isolate(t) {
		return
	}
	silent, silentErr := net.ListenPacket("udp", "127.0.0.2:53")
	second, err := net.ListenPacket("udp", "127.0.0.3:53")
	must(t, errors.Join(silentErr, err))
	defer silent.Close()
	defer second.Close()
	go serveNames(second)

	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	named := func(name, addr string) string { return strings.Replace(addr, "127.0.0.1", name, 1) }
	zooKeeper := named("zookeeper.test", zktest.Start(t).Addr())
	cluster, err := topology.Parse("test", []byte("rings: [{id: 1, acceptors: [1, 2]}]"))
	must(t, err)
	r, err := registry.OpenZooKeeper(zooKeeper, registry.Options{})
	must(t, err)
	defer r.Close()
	_, err = r.Apply(ctx, cluster)
	must(t, err)

	var nodes []*node.Node
	var addrs []string
	for i, name := range []string{"one.test", "two.test"} {
		const anyPort = "127.0.0.1:0"
		n, err := node.Start(node.Config{
			ID: uint32(i + 1), Dir: t.TempDir(), ZooKeeper: zooKeeper, Advertise: name,
			PeerAddr: anyPort, ClientAddr: anyPort, HTTPAddr: anyPort, Logger: slog.New(slog.DiscardHandler),
		})
		must(t, err)
		defer n.Close()
		nodes, addrs = append(nodes, n), append(addrs, named("client."+name, n.ClientAddr()))
	}
	for _, n := range nodes {
		must(t, n.WaitReady(ctx))
	}

	c, err := client.New(client.Config{Addrs: addrs})
	must(t, err)
	defer c.Close()
	hurried, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if _, err := c.Status(hurried); err == nil || !strings.Contains(err.Error(), "name servers") {
		t.Errorf("a call that cannot wait for the second name server got %v", err)
	}
	_, err = c.Multicast(ctx, 1, []byte("hello"))
	must(t, err)
}
