// Package rig starts the servers that the suites run on, on free ports of loopback.
//
// It knows mrpd only as a program. If this module required mrpd's, the suites would be built
// with mrpd's versions of their dependencies, and built again whenever one of those changed.
package rig

import (
	"context"
	"flag"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
)

// These are relative to a suite's folder, in which its tests run.
const (
	root        = "../.."
	clusterFile = "../rig/cluster.yaml"
)

// Patience bounds each wait for something that must happen.
const Patience = 2 * time.Minute

// OnEtcd tells a suite's own fault from mrpd's.
var OnEtcd = flag.Bool("etcd", false, "run on a real etcd, and not on mrpd")

// Store starts an empty store for a suite to judge, and returns its addresses.
func Store(t testing.TB) []string {
	t.Helper()
	if *OnEtcd {
		return []string{Etcd(t)}
	}
	return Dev(t)
}

// Dev starts `mrpd dev`, and returns where its nodes serve etcd's API. It stops when the test ends.
func Dev(t testing.TB) []string {
	t.Helper()
	dev := Start(t, Command(mrpd(t), "dev", "--config", clusterFile, "--data", t.TempDir(), "--port", "0",
		"--etcd-addr", "127.0.0.1:0,127.0.0.1:0,127.0.0.1:0"))
	return strings.Split(dev.Await(`etcdctl --endpoints (\S+) `)[1], ",")
}

var build = sync.OnceValues(func() ([]byte, error) {
	return exec.Command("go", "-C", root, "build", "-o", "bin/mrpd", "./cmd/mrpd").CombinedOutput()
})

// mrpd returns the path of a binary that is up to date.
func mrpd(t testing.TB) string {
	t.Helper()
	if out, err := build(); err != nil {
		t.Fatalf("building mrpd: %v\n%s", err, out)
	}
	return filepath.Join(root, "bin", "mrpd")
}

// Config returns that of a client which logs nothing.
func Config(addrs ...string) clientv3.Config {
	return clientv3.Config{Endpoints: addrs, Logger: zap.NewNop()}
}

// Client returns one that is closed when the test ends.
func Client(t testing.TB, addrs ...string) *clientv3.Client {
	t.Helper()
	c, err := clientv3.New(Config(addrs...))
	Must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// Eventually calls check until it returns nil, and ends the test if that takes too long.
func Eventually(t testing.TB, check func(context.Context) error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	defer cancel()
	for err := check(ctx); err != nil; err = check(ctx) {
		select {
		case <-ctx.Done():
			t.Fatalf("gave up waiting: %v", err)
		case <-time.After(20 * time.Millisecond):
		}
	}
}

// Must ends the test if there is an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
