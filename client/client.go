// Package client is the Go client of mrpd.
//
// A Client batches and pipelines by itself, and moves to another node when one
// fails, without repeating or reordering a message or running a command twice.
// Store, Log and Service give the replicated services. A call retries until its
// context ends, or until every node has been out of service for
// Config.GiveUpAfter. Its error then names the last real cause.
package client

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// Config configures a Client.
type Config struct {
	// Addrs are the client addresses of some nodes, as HOST:PORT. They are tried
	// in this order.
	Addrs []string
	// Discover also uses the addresses that the cluster's nodes advertise, and follows
	// them as nodes are replaced. Leave it off if the client cannot reach those.
	Discover bool
	// ClusterID is the cluster to use, as Status names it. The default is that of the
	// first node to answer. Nodes of any other cluster are passed over.
	ClusterID string
	// GiveUpAfter is how long every node may refuse connections or be unavailable
	// before calls fail. The default is 5 seconds.
	GiveUpAfter time.Duration
	// QueueBytes bounds each group's unacknowledged messages. At the bound, callers
	// wait. The default is 32 MiB. A larger message is sent by itself.
	QueueBytes int
	// BatchBytes closes a batch of small commands for one partition. The default is
	// 128 KiB. A batch never waits to fill.
	BatchBytes int
	// Reply says how the results of writes come back. The default is ReplyAuto.
	Reply ReplyMode
	// TLS turns mutual TLS on. UDP replies must then be encrypted and authenticated.
	TLS TLS

	// sealed refuses UDP replies that are not encrypted and authenticated.
	sealed bool
	// wrapUDP lets tests come between the Client and its datagrams.
	wrapUDP func(net.PacketConn) net.PacketConn
}

// A Client talks to one cluster, and never to another. It is safe for concurrent use, and one shared
// by many goroutines is faster than one for each.
type Client struct {
	cfg         Config
	credentials *pki.Credentials // nil without TLS
	nodes       atomic.Pointer[[]*endpoint]
	cluster     atomic.Pointer[string] // its id; nil until it is known, and then fixed
	preferred   atomic.Int32           // index of the node at which calls start
	seen        latestPosition

	// With Discover:
	discoverNow   chan struct{}                 // asks for a round of discovery
	nextDiscovery atomic.Pointer[chan struct{}] // closed after the next round to begin

	ctx    context.Context // ends at Close, which closes every connection
	cancel context.CancelFunc
	work   sync.WaitGroup // the goroutines of the streams, the dispatchers, the UDP channels and discovery

	mu       sync.RWMutex
	streams  map[uint32]*stream
	services map[string]*Service

	store Store
	log   Log
}

// New returns a Client, or ErrInvalid. Without Discover, it connects when it is first
// used. The caller must call Close.
func New(cfg Config) (*Client, error) {
	if len(cfg.Addrs) == 0 {
		return nil, fault.New(ErrInvalid, "no node address is given")
	}
	if cfg.GiveUpAfter < 0 || cfg.QueueBytes < 0 || cfg.BatchBytes < 0 {
		return nil, fault.New(ErrInvalid, "GiveUpAfter, QueueBytes and BatchBytes cannot be negative")
	}
	if cfg.Reply = cmp.Or(cfg.Reply, ReplyAuto); cfg.Reply != ReplyAuto && cfg.Reply != ReplyUDP && cfg.Reply != ReplyThrift {
		return nil, fault.New(ErrInvalid, "the reply mode is auto, udp or thrift, not %q", cfg.Reply)
	}
	cfg.BatchBytes = cmp.Or(cfg.BatchBytes, 128<<10)
	cfg.GiveUpAfter = cmp.Or(cfg.GiveUpAfter, 5*time.Second)
	cfg.QueueBytes = cmp.Or(cfg.QueueBytes, 32<<20)
	credentials, err := pki.Load(cfg.TLS, slog.New(slog.DiscardHandler))
	if err != nil {
		return nil, fault.New(ErrInvalid, "%v", err)
	}
	cfg.sealed = cfg.sealed || credentials != nil
	c := &Client{cfg: cfg, credentials: credentials, streams: map[uint32]*stream{}, services: map[string]*Service{}}
	c.store, c.log = Store{carrier{c.Service(topology.StoreService)}}, Log{carrier{c.Service(topology.LogService)}}
	var nodes []*endpoint
	for i, addr := range cfg.Addrs {
		if _, port, err := net.SplitHostPort(addr); err != nil || port == "" {
			return nil, fault.New(ErrInvalid, "address %q is not HOST:PORT", addr)
		} else if _, err := net.LookupPort("tcp", port); err != nil {
			return nil, fault.New(ErrInvalid, "address %q has no valid port", addr)
		}
		if !slices.Contains(cfg.Addrs[:i], addr) {
			nodes = append(nodes, &endpoint{c: c, addr: addr})
		}
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.nodes.Store(&nodes)
	if cfg.ClusterID != "" {
		c.cluster.Store(&cfg.ClusterID)
	}
	if cfg.Discover {
		c.discoverNow = make(chan struct{}, 1)
		c.nextDiscovery.Store(new(make(chan struct{})))
		c.work.Go(c.keepDiscovering)
	}
	return c, nil
}

// Close ends every call in progress with ErrClosed, and frees the connections.
// It does not wait for messages to be acknowledged. It may be called more than once.
func (c *Client) Close() error {
	c.cancel()
	c.mu.RLock()
	for _, s := range c.streams {
		s.shut()
	}
	for _, s := range c.services {
		s.shut()
	}
	c.mu.RUnlock()
	c.work.Wait()
	return nil
}
