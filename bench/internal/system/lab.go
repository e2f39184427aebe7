// Package system runs clusters as processes on loopback, and measures what they
// and the machine use. It reads /proc, so it works on Linux only.
package system

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/test/harness"
)

// StartTimeout bounds the wait for a cluster to form.
const StartTimeout = time.Minute

// A Lab is what the clusters of one command share. The caller sets the fields, and
// must call Close.
type Lab struct {
	Root  string         // of mrpd's source
	Dir   string         // a folder of the Lab's own, on the disk to be measured
	Mrpd  harness.Binary // built from Root if empty
	Flags []string       // more flags for every mrpd node

	zookeeper *zktest.Server
}

// Close stops ZooKeeper and removes Dir.
func (l *Lab) Close() error {
	if l.zookeeper != nil {
		l.zookeeper.Stop()
	}
	return os.RemoveAll(l.Dir)
}

// Binary returns mrpd, which it builds on first use.
func (l *Lab) Binary(ctx context.Context) (harness.Binary, error) {
	if l.Mrpd == "" {
		built, err := harness.Build(ctx, l.Root, l.Dir)
		if err != nil {
			return "", err
		}
		l.Mrpd = built
	}
	return l.Mrpd, nil
}

// Tool builds a peer's server into bin/, at the version in bench/go.mod. Go does
// nothing if it is there and current.
func (l *Lab) Tool(ctx context.Context, name, pkg string) (harness.Binary, error) {
	path := filepath.Join(l.Root, "bin", name)
	cmd := harness.Command(ctx, "go", "build", "-o", path, pkg)
	cmd.Dir, cmd.Env = filepath.Join(l.Root, "bench"), append(cmd.Env, "CGO_ENABLED=0")
	_, err := harness.Output(cmd)
	return harness.Binary(path), err
}

// Folder returns a new folder for one cluster, which Discard removes.
func (l *Lab) Folder() (string, error) { return os.MkdirTemp(l.Dir, "cluster-") }

// Discard removes a cluster's folder and waits for the disk, so that the next run
// does not pay for this one.
func Discard(dir string) error {
	err := os.RemoveAll(dir)
	syscall.Sync()
	return err
}

// A Cluster is a running system. Close stops it and removes its data.
type Cluster interface {
	PIDs() []int
	Close() error
}

// Abandon closes a cluster if *err is set. It is for a deferred call in a function
// that starts one.
func Abandon(c Cluster, err *error) {
	if *err != nil {
		*err = errors.Join(*err, c.Close())
	}
}
