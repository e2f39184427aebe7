package system

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/test/harness"
)

// Mrpd is a `mrpd serve` for each node of a cluster file.
type Mrpd struct {
	*harness.Cluster
	// Startup is the time from `cluster apply` until every node was ready.
	Startup time.Duration

	dir     string
	clients []io.Closer
	etcd    *harness.Ports // nil unless the nodes serve etcd's API
}

// StartMrpd starts the cluster that file describes, and waits until it has settled.
// prepare may change the nodes' flags and addresses first.
func (l *Lab) StartMrpd(ctx context.Context, file string, prepare ...func(*Mrpd) error) (_ *Mrpd, err error) {
	binary, err := l.Binary(ctx)
	if err != nil {
		return nil, err
	}
	if l.zookeeper == nil {
		if l.zookeeper, err = zktest.Launch(l.Dir); err != nil {
			return nil, err
		}
	}
	m := new(Mrpd)
	if m.dir, err = l.Folder(); err != nil {
		return nil, err
	}
	if err := os.WriteFile(m.file(), []byte(file), 0o600); err != nil {
		return nil, err
	}
	m.Cluster, err = harness.NewCluster(harness.Config{
		Binary: binary, File: m.file(), Dir: m.dir, Flags: l.Flags,
		ZooKeeper: l.zookeeper.Addr() + "/" + filepath.Base(m.dir),
	})
	if err != nil {
		return nil, err
	}
	defer Abandon(m, &err)
	for _, change := range prepare {
		if err := change(m); err != nil {
			return nil, err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, StartTimeout)
	defer cancel()
	began := time.Now()
	if err = m.Up(ctx); err == nil {
		err = m.WaitReady(ctx)
	}
	if m.Startup = time.Since(began); err == nil {
		err = m.WaitSettled(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("%w\n%s", err, m.Report())
	}
	return m, nil
}

func (m *Mrpd) file() string { return filepath.Join(m.dir, "cluster.yaml") }

// Change runs `mrpd cluster apply` with another file for the same nodes, and waits for it to end.
func (m *Mrpd) Change(ctx context.Context, file string) error {
	if err := os.WriteFile(m.file(), []byte(file), 0o600); err != nil {
		return err
	}
	_, err := m.Apply(ctx)
	return err
}

// ServeEtcd has the nodes serve etcd's API. It is for StartMrpd's prepare.
func (m *Mrpd) ServeEtcd() (err error) {
	if m.etcd, err = harness.ReservePorts(); err != nil {
		return err
	}
	for i, e := range m.Endpoints {
		n := m.Node(e.ID)
		n.Flags = append(n.Flags, "--etcd-addr", m.etcd.Addr(i))
	}
	return nil
}

// EtcdAddr returns where the coordinator serves etcd's API.
func (m *Mrpd) EtcdAddr() string { return m.etcd.Addr(0) }

// PIDs returns the nodes' processes, by rising node id.
func (m *Mrpd) PIDs() (pids []int) {
	for _, e := range m.Endpoints {
		pids = append(pids, m.Node(e.ID).PID())
	}
	return pids
}

// Close closes the clients, kills the nodes and removes their data.
func (m *Mrpd) Close() error {
	for _, c := range m.clients {
		_ = c.Close() // the nodes are about to be killed
	}
	err := m.Cluster.Close()
	if m.etcd != nil {
		m.etcd.Release()
	}
	if err != nil {
		err = fmt.Errorf("%w\n%s", err, m.Report())
	}
	return errors.Join(err, Discard(m.dir))
}

// Client returns a new client of some nodes, or of all. Close closes it.
func (m *Mrpd) Client(nodes ...uint32) (*client.Client, error) {
	endpoints := m.Endpoints
	if len(nodes) > 0 {
		endpoints = m.Only(nodes...)
	}
	c, err := client.New(client.Config{Addrs: endpoints.Addrs()})
	if err == nil {
		m.clients = append(m.clients, c)
	}
	return c, err
}

// Ring returns a node's view of a ring.
func (m *Mrpd) Ring(ctx context.Context, node, ring uint32) (client.RingStatus, error) {
	s, err := m.Node(node).Status(ctx)
	if err != nil {
		return client.RingStatus{}, err
	}
	i := slices.IndexFunc(s.Rings, func(r client.RingStatus) bool { return r.ID == ring })
	if i < 0 {
		return client.RingStatus{}, fmt.Errorf("node %d knows no ring %d", node, ring)
	}
	return s.Rings[i], nil
}
