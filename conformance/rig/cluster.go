package rig

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Nodes is how many a Cluster has. They are numbered from 1.
const Nodes = 3

// A Cluster is ZooKeeper and a process for each node, so that nodes can be killed. Only its
// test's goroutine may use it.
type Cluster struct {
	Addrs []string // where the nodes serve etcd's API

	t         testing.TB
	zooKeeper string
	nodes     [Nodes + 1]node
}

type node struct {
	args    []string
	http    string
	process *Process
}

// StartCluster returns a cluster that is ready. It stops when the test ends.
func StartCluster(t testing.TB) *Cluster {
	t.Helper()
	c, free := &Cluster{t: t}, freeAddrs()
	c.zooKeeper = startZooKeeper(t, free()) + "/mrpd"
	apply := Start(t, Command(mrpd(t), "cluster", "apply", clusterFile, "--zookeeper", c.zooKeeper))
	if apply.Wait() != 0 {
		t.Fatal("the cluster file was refused")
	}
	for id := 1; id <= Nodes; id++ {
		n, etcd := &c.nodes[id], free()
		n.http, c.Addrs = free(), append(c.Addrs, etcd)
		n.args = []string{
			"serve", "--id", fmt.Sprint(id), "--zookeeper", c.zooKeeper, "--data", t.TempDir(),
			"--peer-addr", free(), "--client-addr", free(), "--http-addr", n.http, "--etcd-addr", etcd,
		}
	}
	c.Start(1, 2, 3)
	return c
}

// Start starts nodes that are down, and waits until they are ready.
func (c *Cluster) Start(ids ...int) {
	c.t.Helper()
	for _, id := range ids {
		c.nodes[id].process = Start(c.t, Command(mrpd(c.t), c.nodes[id].args...))
	}
	for _, id := range ids {
		Eventually(c.t, func(context.Context) error {
			resp, err := (&http.Client{Timeout: Patience}).Get("http://" + c.nodes[id].http + "/readyz")
			if err != nil {
				return err
			}
			defer resp.Body.Close()
			if resp.StatusCode != http.StatusOK {
				return fmt.Errorf("node %d is not ready: %s", id, resp.Status)
			}
			return nil
		})
	}
}

// Repartition starts to give the store a partition for each of some rings, and returns once keys
// have begun to move. The flags are those of `mrpd cluster apply`. wait waits for the last to arrive.
func (c *Cluster) Repartition(rings []int, flags ...string) (wait func()) {
	c.t.Helper()
	store, declared := "store:\n  strict: true\n  shared_ring: 10\n  partitions:\n", "rings:\n  - {id: 10, acceptors: [1, 2, 3]}\n"
	for _, id := range rings {
		store += fmt.Sprintf("    - {ring: %d, replicas: [1, 2, 3]}\n", id)
		declared += fmt.Sprintf("  - {id: %d, acceptors: [1, 2, 3]}\n", id)
	}
	file := filepath.Join(c.t.TempDir(), "cluster.yaml")
	Must(c.t, os.WriteFile(file, []byte(store+declared), 0o600))
	apply := Start(c.t, Command(mrpd(c.t), append([]string{"cluster", "apply", file, "--zookeeper", c.zooKeeper}, flags...)...))
	apply.Await(`keys are moving`)
	return func() {
		c.t.Helper()
		if apply.Wait() != 0 {
			c.t.Fatal("the partitions have not changed")
		}
	}
}

// Kill is kill -9. A node that has ended by itself fails the test.
func (c *Cluster) Kill(ids ...int) {
	c.t.Helper()
	for _, id := range ids {
		if c.nodes[id].process.ended() {
			c.t.Fatalf("node %d has crashed", id)
		}
		c.nodes[id].process.Signal(os.Kill)
	}
}

// freeAddrs returns a source of free addresses. Their ports are below those that the kernel
// hands out and those of mrpd's other tests, so that nothing takes one while its node is down.
func freeAddrs() func() string {
	port := 3000 + rand.IntN(3000)
	return func() string {
		for {
			port++
			if l, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
				defer l.Close()
				return l.Addr().String()
			}
		}
	}
}

// startZooKeeper starts Debian's, and returns its address once it listens.
func startZooKeeper(t testing.TB, addr string) string {
	t.Helper()
	dir := t.TempDir()
	host, port, _ := strings.Cut(addr, ":")
	file := filepath.Join(dir, "zoo.cfg")
	config := fmt.Appendf(nil, "clientPortAddress=%s\nclientPort=%s\ndataDir=%s\ntickTime=500\nadmin.enableServer=false\n", host, port, dir)
	Must(t, os.WriteFile(file, config, 0o600))
	Start(t, Command("java", "-XX:TieredStopAtLevel=1", "-cp", "/usr/share/java/zookeeper.jar", "org.apache.zookeeper.server.ZooKeeperServerMain", file))
	Eventually(t, func(context.Context) error {
		conn, err := net.Dial("tcp", addr)
		if err != nil {
			return err
		}
		return conn.Close()
	})
	return addr
}
