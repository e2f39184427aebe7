package replica

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/paxos"
	"github.com/mrpd/mrpd/internal/ring"
	"github.com/mrpd/mrpd/internal/store"
	"github.com/mrpd/mrpd/internal/transport"
	"github.com/mrpd/mrpd/services"
	"github.com/mrpd/mrpd/services/dlog"
	"github.com/mrpd/mrpd/services/mrpstore"
)

var showLogs = flag.Bool("logs", false, "print the nodes' logs")

const patience = time.Minute

// A cluster is nodes in one process, over TCP on loopback, with real folders.
type cluster struct {
	t       testing.TB
	ctx     context.Context
	spec    *topology.Cluster
	dir     string
	tuning  Tuning
	rings   paxos.Tuning
	factory func(topology.NodeID, *topology.Service) services.Factory

	mu    sync.Mutex
	nodes map[topology.NodeID]*testNode
	addrs map[topology.NodeID]string
}

type testNode struct {
	*Host
	rings *ring.Host
	net   *transport.Transport
	disk  *store.Disk
	dir   *store.Folder
}

// newCluster returns a cluster with short timers and small bounds, and no node running.
func newCluster(t testing.TB, file string) *cluster {
	spec, err := topology.Parse("test", []byte(file))
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 2*patience)
	c := &cluster{
		t: t, ctx: ctx, spec: spec, dir: t.TempDir(), tuning: DefaultTuning(), rings: paxos.DefaultTuning(),
		nodes: map[topology.NodeID]*testNode{}, addrs: map[topology.NodeID]string{},
		factory: func(_ topology.NodeID, s *topology.Service) services.Factory {
			if s.Name == topology.LogService {
				return dlog.New(dlog.Options{Cache: 1})
			}
			return mrpstore.New(mrpstore.Options{})
		},
	}
	c.tuning.Report, c.tuning.Hold, c.tuning.Patience = 100*time.Millisecond, 500*time.Millisecond, 500*time.Millisecond
	c.tuning.LastSave = 0 // a stop stands for a crash
	c.rings.Cache = 4 << 10
	t.Cleanup(func() {
		cancel()
		c.stop(spec.Nodes()...)
	})
	return c
}

func startCluster(t testing.TB, file string) *cluster {
	c := newCluster(t, file)
	c.startAll()
	return c
}

func (c *cluster) startAll() {
	c.start(c.spec.Nodes()...)
	c.ready(c.spec.Nodes()...)
	// A node refuses requests for the partitions of peers that it has yet to connect to.
	for _, from := range c.spec.Nodes() {
		for _, to := range c.spec.Nodes() {
			c.until(func() error {
				if from != to && !c.node(from).net.Connected(to) {
					return fmt.Errorf("node %d has no connection to node %d", from, to)
				}
				return nil
			})
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (c *cluster) folder(id topology.NodeID, names ...string) string {
	return filepath.Join(c.dir, fmt.Sprint(id), filepath.Join(names...))
}

func (c *cluster) start(ids ...topology.NodeID) {
	for _, id := range ids {
		logger := slog.New(slog.DiscardHandler)
		if *showLogs {
			logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug})).With("node", id)
		}
		n := new(testNode)
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(c.t, err)
		n.dir, err = store.OpenFolder(c.folder(id), id)
		must(c.t, err)
		if n.dir.Identity().ClusterID == "" {
			must(c.t, n.dir.Bind("test", c.addrs[id] != ""))
		}
		n.disk, err = store.OpenDisk(n.dir, "", store.Options{Logger: logger})
		must(c.t, err)
		n.net = transport.New(transport.Config{
			ClusterID: "test", Self: id, Folder: n.dir.Identity().Folder, Listener: listener, Logger: logger, Levels: n.dir,
			Down: func(peer topology.NodeID) { n.rings.PeerDown(peer) },
		})
		n.rings, err = ring.Open(ring.Config{
			Self: id, Cluster: c.spec, Transport: n.net, Tuning: c.rings, Logger: logger,
			Disk:  func(string) (*store.Disk, error) { return n.disk, nil },
			Fatal: func(err error) { c.t.Errorf("node %d: %v", id, err) },
		})
		must(c.t, err)
		n.Host, err = Open(Config{
			Self: id, Rings: n.rings, Transport: n.net, Dir: c.folder(id, "replicas"), Tuning: c.tuning, Logger: logger,
			Factory: func(s *topology.Service) services.Factory { return c.factory(id, s) },
		})
		must(c.t, err)
		c.mu.Lock()
		c.nodes[id], c.addrs[id] = n, listener.Addr().String()
		for self, other := range c.nodes {
			peers := map[topology.NodeID]string{}
			for _, peer := range c.spec.Nodes() {
				if peer != self {
					peers[peer] = c.addrs[peer]
				}
			}
			other.net.SetPeers(peers)
		}
		c.mu.Unlock()
		n.net.Start()
	}
}

// stop cuts the nodes off first, so that they leave as abruptly as in a crash.
func (c *cluster) stop(ids ...topology.NodeID) {
	for _, id := range ids {
		c.mu.Lock()
		n := c.nodes[id]
		delete(c.nodes, id)
		c.mu.Unlock()
		if n != nil {
			err := n.Close()
			n.rings.Close()
			must(c.t, errors.Join(err, n.net.Close(), n.disk.Close(), n.dir.Close()))
		}
	}
}

func (c *cluster) node(id topology.NodeID) *testNode {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.nodes[id]
}

// until waits for check to return nil.
func (c *cluster) until(check func() error) {
	c.t.Helper()
	poll := time.NewTicker(10 * time.Millisecond)
	defer poll.Stop()
	for deadline := time.Now().Add(patience); ; <-poll.C {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			for id, n := range c.nodes {
				c.t.Logf("node %d: %+v", id, n.Status())
			}
			c.t.Fatal(err)
		}
	}
}

func expect(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func (c *cluster) ready(ids ...topology.NodeID) {
	c.t.Helper()
	for _, id := range ids {
		c.until(func() error { return errors.Join(c.node(id).rings.Ready(), c.node(id).Ready()) })
	}
}

// status is current. Host.Status may be a tick old, and so from before a test's last write.
func (c *cluster) status(id topology.NodeID, service string, partition int) Status {
	r, refreshed := c.node(id).runner(service, partition), make(chan struct{})
	r.post(func(core *Core) {
		r.status.Store(new(core.Status()))
		close(refreshed)
	})
	<-refreshed
	for _, s := range c.node(id).Status() {
		if s.Service == service && s.Partition == partition {
			return s
		}
	}
	panic("no such replica")
}

// agree waits until every partition's replicas have checkpointed all that they have
// applied, with the same hash.
func (c *cluster) agree() {
	c.t.Helper()
	for _, service := range c.spec.Services {
		for i, part := range service.Partitions {
			c.until(func() error {
				first := c.status(part.Replicas[0], service.Name, i)
				for _, id := range part.Replicas {
					s := c.status(id, service.Name, i)
					if s.State != Serving || s.Checkpoint.Hash == "" || s.Checkpoint != first.Checkpoint || s.Applied != s.Checkpoint.Position {
						return fmt.Errorf("node %d has %+v, and node %d has %+v", id, s, part.Replicas[0], first)
					}
				}
				return nil
			})
		}
	}
}

func (c *cluster) noAlarms() {
	c.t.Helper()
	for id, n := range c.nodes {
		for _, s := range n.Status() {
			if len(s.Alarms) > 0 {
				c.t.Errorf("node %d: %q", id, s.Alarms)
			}
		}
	}
}

// awaitTrimmed waits until these acceptors have each trimmed a ring beyond a tuple's entry.
func (c *cluster) awaitTrimmed(entry RingSlot, ids ...topology.NodeID) {
	c.t.Helper()
	for _, id := range ids {
		r, err := c.node(id).rings.Ring(entry.Ring)
		must(c.t, err)
		c.until(func() error {
			return expect(r.Progress().Base.DataSlot > entry.Slot, "node %d has not trimmed beyond %v", id, entry)
		})
	}
}

// A caller makes one request at a time in a session, and retries until it has an answer.
type caller struct {
	*cluster
	via     topology.NodeID
	service string
	session Session
	number  uint64
}

func (c *cluster) caller(via topology.NodeID, service string) *caller {
	session, err := c.node(via).OpenSession(c.ctx, service)
	must(c.t, err)
	return &caller{cluster: c, via: via, service: service, session: session}
}

func (c *caller) request(partitions []int, readOnly bool, command []byte) Request {
	c.number++
	return Request{
		Service: c.service, Session: c.session, Number: c.number, Acked: c.number - 1,
		Partitions: partitions, ReadOnly: readOnly, Commands: [][]byte{command},
	}
}

func (c *caller) once(r Request) ([]Results, error) {
	p, err := c.node(c.via).Submit(r, Executed)
	if err != nil {
		return nil, err
	}
	return p.Wait(c.ctx)
}

func (c *caller) retry(r Request) (parts [][]byte, _ error) {
	for {
		results, err := c.once(r)
		for _, part := range results {
			parts = append(parts, part[0])
		}
		if err == nil || c.ctx.Err() != nil || errors.Is(err, ErrResultGone) || errors.Is(err, ErrSessionExpired) {
			return parts, err
		}
		<-time.After(10 * time.Millisecond)
	}
}

func (c *caller) store(command storecmd.Command) (storecmd.Result, error) {
	partitions, err := command.Partitions(c.spec.Service(c.service))
	if err != nil {
		return storecmd.Result{}, err
	}
	parts, err := c.retry(c.request(partitions, command.ReadOnly(), command.Encode()))
	if err != nil {
		return storecmd.Result{}, err
	}
	return command.Combine(parts)
}

func (c *caller) log(command logcmd.Command) (logcmd.Result, error) {
	parts, err := c.retry(c.request(command.Partitions(c.spec.Service(c.service)), command.ReadOnly(), command.Encode()))
	if err != nil {
		return logcmd.Result{}, err
	}
	return command.Combine(parts)
}

func add(keys ...string) storecmd.Command {
	command := storecmd.Command{Kind: storecmd.Txn}
	for _, key := range keys {
		command.Ops = append(command.Ops, storecmd.Op{Kind: storecmd.Add, Key: key, Delta: 1})
	}
	return command
}

func (c *caller) add(keys ...string) {
	c.t.Helper()
	_, err := c.store(add(keys...))
	must(c.t, err)
}

// read returns a key's value without the log.
func (c *cluster) read(via topology.NodeID, key string) (value string) {
	c.t.Helper()
	command := storecmd.Command{Kind: storecmd.Read, Key: key}
	c.until(func() error {
		results, err := c.node(via).Read(c.ctx, "store", 0, c.spec.Service("store").PartitionOf(key), [][]byte{command.Encode()})
		if err == nil {
			result, err := command.Combine(results)
			must(c.t, err)
			value = string(result.Value)
		}
		return err
	})
	return value
}

func (c *cluster) wantValue(via topology.NodeID, key string, want any) {
	c.t.Helper()
	if got := c.read(via, key); got != fmt.Sprint(want) {
		c.t.Errorf("node %d reads %s = %q, want %v", via, key, got, want)
	}
}

// load keeps counting in every service, until the function that it returns is called.
// That checks, through another node, that each step has run exactly once.
func (c *cluster) load(via topology.NodeID) (finish func(check topology.NodeID)) {
	var stop atomic.Bool
	var wg sync.WaitGroup
	var steps, appends uint64
	value := bytes.Repeat([]byte("v"), 2000)
	tag := fmt.Sprint(time.Now().UnixNano())
	counter := c.caller(via, "store")
	wg.Go(func() {
		for ; !stop.Load() || steps == 0; steps++ {
			_, err1 := counter.store(add("a"+tag, "z"+tag))
			_, err2 := counter.store(add("a" + tag))
			_, err3 := counter.store(storecmd.Command{Kind: storecmd.Put, Key: fmt.Sprint("z", steps%500), Value: value})
			if err := errors.Join(err1, err2, err3); err != nil {
				c.t.Error(err)
				return
			}
		}
	})
	if c.spec.Service("log") != nil {
		appender := c.caller(via, "log")
		wg.Go(func() {
			for ; !stop.Load() || appends == 0; appends++ {
				r, err := appender.log(logcmd.Command{Kind: logcmd.Append, Logs: []string{tag}, Value: value})
				if err != nil || r.Appended[0].Position != appends {
					c.t.Errorf("append %d: %+v, %v", appends, r, err)
					return
				}
			}
		})
	}
	halt := func() { stop.Store(true); wg.Wait() }
	c.t.Cleanup(halt)
	return func(check topology.NodeID) {
		c.t.Helper()
		halt()
		c.wantValue(check, "a"+tag, 2*steps)
		c.wantValue(check, "z"+tag, steps)
		if appends > 0 {
			r, err := c.caller(check, "log").log(logcmd.Command{Kind: logcmd.Read, Logs: []string{tag}})
			if err != nil || r.End != appends || !bytes.Equal(r.Values[0], value) {
				c.t.Errorf("the log ends at %d, want %d; %v", r.End, appends, err)
			}
		}
	}
}
