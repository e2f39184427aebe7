package harness

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// Config describes a Cluster.
type Config struct {
	Binary    Binary
	File      string   // the path of the cluster file
	ZooKeeper string   // HOST:PORT/ROOT; clusters with different roots can share a server
	Dir       string   // an existing folder for data and logs, which the caller removes
	Flags     []string // more flags for every `mrpd serve`
}

// A Cluster is a `mrpd serve` for each node of a cluster file. Only one goroutine
// at a time may use it or its nodes.
type Cluster struct {
	Endpoints // of the nodes in the file
	cfg       Config
	ports     *Ports
	nodes     []*Node
}

// A Node is a data folder and addresses, and the processes that have run on them.
type Node struct {
	Endpoint
	*Process // the latest; nil before the first Start

	// These may be changed between runs.
	Binary        Binary
	Dir, PeerAddr string
	Flags         []string
	Under         []string // a command that runs the node's, such as prlimit

	cfg  *Config
	runs []*Process
}

// NewCluster prepares a cluster, and starts nothing. The caller must call Close.
func NewCluster(cfg Config) (*Cluster, error) {
	file, err := topology.Load(cfg.File)
	if err != nil {
		return nil, err
	}
	if n := len(file.Nodes()); n > BlockSize/portsPerNode {
		return nil, fmt.Errorf("%s has %d nodes, and there are ports for %d", cfg.File, n, BlockSize/portsPerNode)
	}
	c := &Cluster{cfg: cfg}
	if c.ports, err = ReservePorts(); err != nil {
		return nil, err
	}
	for _, id := range file.Nodes() {
		c.Endpoints = append(c.Endpoints, c.Node(uint32(id)).Endpoint)
	}
	return c, nil
}

const portsPerNode = 3

// Node returns a node. One that the file does not name is made on first use.
func (c *Cluster) Node(id uint32) *Node {
	if i := slices.IndexFunc(c.nodes, func(n *Node) bool { return n.ID == id }); i >= 0 {
		return c.nodes[i]
	}
	port := portsPerNode * len(c.nodes)
	n := &Node{
		Endpoint: Endpoint{ID: id, ClientAddr: c.ports.Addr(port), HTTPAddr: c.ports.Addr(port + 1)},
		Binary:   c.cfg.Binary,
		PeerAddr: c.ports.Addr(port + 2),
		Dir:      filepath.Join(c.cfg.Dir, fmt.Sprint("node-", id)),
		Flags:    slices.Clone(c.cfg.Flags),
		cfg:      &c.cfg,
	}
	c.nodes = append(c.nodes, n)
	return n
}

// ZooKeeper returns the cluster's --zookeeper.
func (c *Cluster) ZooKeeper() string { return c.cfg.ZooKeeper }

// Apply runs `mrpd cluster apply`, and returns what it prints.
func (c *Cluster) Apply(ctx context.Context) (string, error) {
	return c.cfg.Binary.Run(ctx, nil, "cluster", "apply", c.cfg.File, "--zookeeper", c.cfg.ZooKeeper)
}

// Up applies the file, starts every node and waits for them to join.
func (c *Cluster) Up(ctx context.Context) error {
	if _, err := c.Apply(ctx); err != nil {
		return err
	}
	if err := c.StartAll(); err != nil {
		return err
	}
	return c.WaitJoined(ctx)
}

// StartAll starts each node of the file that is not running.
func (c *Cluster) StartAll() (err error) {
	for _, e := range c.Endpoints {
		if n := c.Node(e.ID); !n.running() {
			err = errors.Join(err, n.Start())
		}
	}
	return err
}

// KillAll kills the running nodes at the same moment.
func (c *Cluster) KillAll() error {
	var running []*Process
	for _, n := range c.nodes {
		if n.running() {
			running = append(running, n.Process)
		}
	}
	return Kill(running...)
}

// Close kills the nodes. It fails if any has ever crashed.
func (c *Cluster) Close() error {
	defer c.ports.Release()
	err := c.KillAll()
	for _, n := range c.nodes {
		for _, p := range n.runs {
			if strings.Contains(p.Stderr(), "\ngoroutine ") {
				err = errors.Join(err, fmt.Errorf("node %d crashed in process %d", n.ID, p.PID()))
			}
		}
	}
	return err
}

// Report returns the end of the log of every run of every node.
func (c *Cluster) Report() string {
	var report strings.Builder
	for _, n := range c.nodes {
		for _, p := range n.runs {
			fmt.Fprintf(&report, "=== node %d, %s", n.ID, p.Report())
		}
	}
	return report.String()
}

func (n *Node) running() bool { return n.Process != nil && n.Running() }

// Start starts the node, or restarts one that has exited. It waits for nothing.
func (n *Node) Start() error {
	if n.running() {
		return fmt.Errorf("node %d is already running", n.ID)
	}
	argv := slices.Concat(n.Under, []string{
		string(n.Binary), "serve", "--id", fmt.Sprint(n.ID), "--zookeeper", n.cfg.ZooKeeper, "--data", n.Dir,
		"--peer-addr", n.PeerAddr, "--client-addr", n.ClientAddr, "--http-addr", n.HTTPAddr,
	}, n.Flags)
	p, err := Binary(argv[0]).Start(n.cfg.Dir, argv[1:]...)
	if err == nil {
		n.Process, n.runs = p, append(n.runs, p)
	}
	return err
}

// StepAside makes room for a proxy at the node's peer address, which it returns. The node
// still advertises that, but listens on the same port of 127.0.0.2, which Linux has.
func (n *Node) StepAside() (front string) {
	front, n.PeerAddr = n.PeerAddr, strings.Replace(n.PeerAddr, "127.0.0.1", "127.0.0.2", 1)
	n.Flags = append(n.Flags, "--advertise", "127.0.0.1")
	return front
}

// Wipe deletes the data of a node that has exited.
func (n *Node) Wipe() error {
	if n.running() {
		return fmt.Errorf("node %d is still running", n.ID)
	}
	return os.RemoveAll(n.Dir)
}
