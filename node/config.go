package node

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"os"
	"slices"
	"strconv"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/registry"
	"github.com/mrpd/mrpd/internal/server"
	"github.com/mrpd/mrpd/internal/store"
	"github.com/mrpd/mrpd/internal/topology"
	"github.com/mrpd/mrpd/services"
)

// ZooKeeperAccess says how to reach a protected ZooKeeper. AuthFile holds USER:PASSWORD for
// its digest ACLs; without one, the environment's MRPD_ZOOKEEPER_AUTH may. The PEM file CA
// turns TLS on, and Cert and Key are optional.
type ZooKeeperAccess = registry.Access

// Config configures a node. ID, ZooKeeper and Dir are required.
type Config struct {
	// ID is the node's id in the cluster file.
	ID uint32
	// ZooKeeper is HOST:PORT[,...][/ROOT].
	ZooKeeper       string
	ZooKeeperAccess ZooKeeperAccess
	// Dir is the node's data folder. It is created if it does not exist.
	Dir string
	// Disks gives folders for the disks that rings name. One that is not listed is
	// kept inside Dir.
	Disks map[string]string
	// Engine stores the votes of rings that are new to Dir: "segments", the default,
	// or "badger". A ring keeps the engine that it began with.
	Engine string

	// The addresses to listen on: by default ports 7101, 7201 and 7301 of
	// 127.0.0.1. Port 0 picks a free one.
	PeerAddr, ClientAddr, HTTPAddr string
	// Advertise is the host at which others reach this node. By default it is the
	// host listened on, or this machine's name if that is every interface.
	Advertise string
	// TLS turns mutual TLS on for every port. The certificate must be this node's.
	TLS client.TLS
	// Insecure lets the node listen beyond loopback without TLS.
	Insecure bool
	// URingPaxos also serves clients on ports 9080 + ID and 9090 + ID.
	URingPaxos bool
	// URingPaxosGroup puts the node in a set of learners: URingPaxos's deliver then
	// follows that set's subscription, which its controls change.
	URingPaxosGroup *uint32
	// Pprof serves the process's profiles under /debug/pprof/ on the HTTP port.
	Pprof bool

	// Services holds the state machines of your own services, by their names in the
	// cluster file. A node needs those of which it is a replica.
	Services map[string]services.Factory

	// Logger defaults to slog.Default.
	Logger *slog.Logger
}

func (cfg *Config) check() error {
	switch {
	case cfg.ID == 0 || cfg.ID > math.MaxInt32:
		return fmt.Errorf("a node's id is 1 to %d, not %d", math.MaxInt32, cfg.ID)
	case !slices.Contains([]store.Engine{"", store.Segments, store.Badger}, store.Engine(cfg.Engine)):
		return fmt.Errorf("the engine is %q or %q, not %q", store.Segments, store.Badger, cfg.Engine)
	case cfg.URingPaxosGroup != nil && *cfg.URingPaxosGroup > math.MaxInt32:
		return fmt.Errorf("a set of learners is 0 to %d, not %d", math.MaxInt32, *cfg.URingPaxosGroup)
	case cfg.Dir == "":
		return errors.New("a node needs a data folder")
	}
	return cfg.checkServices()
}

// listeners are a node's open ports.
type listeners struct {
	peer, client, http net.Listener
	uringpaxos         []net.Listener
	replies            net.PacketConn
}

func listen(cfg *Config) (_ *listeners, err error) {
	l := new(listeners)
	open := func(who, addr string) net.Listener {
		if err != nil {
			return nil
		}
		var listener net.Listener
		if listener, err = net.Listen("tcp", addr); err != nil {
			err = fmt.Errorf("node %d cannot listen for %s: %w", cfg.ID, who, err)
		}
		return listener
	}
	l.client = open("clients", cmp.Or(cfg.ClientAddr, "127.0.0.1:7201"))
	l.http = open("HTTP", cmp.Or(cfg.HTTPAddr, "127.0.0.1:7301"))
	l.peer = open("peers", cmp.Or(cfg.PeerAddr, "127.0.0.1:7101"))
	if cfg.URingPaxos && err == nil {
		var ports []int
		ports, err = server.URingPaxosPorts(topology.NodeID(cfg.ID))
		host := l.client.Addr().(*net.TCPAddr).IP.String()
		for _, port := range ports {
			l.uringpaxos = append(l.uringpaxos, open("URingPaxos clients", net.JoinHostPort(host, strconv.Itoa(port))))
		}
	}
	if err == nil {
		l.replies, err = listenReplies(l.client)
	}
	if err != nil {
		l.close()
		return nil, err
	}
	return l, nil
}

func (l *listeners) close() {
	if l.replies != nil {
		_ = l.replies.Close()
	}
	for _, listener := range append(l.uringpaxos, l.peer, l.client, l.http) {
		if listener != nil {
			_ = listener.Close() // its server may have closed it already
		}
	}
}

// advertised returns the address at which others reach a listener.
func advertised(l net.Listener, host string) string {
	addr := l.Addr().(*net.TCPAddr)
	if host == "" {
		host = addr.IP.String()
		if name, err := os.Hostname(); err == nil && addr.IP.IsUnspecified() {
			host = name
		}
	}
	return net.JoinHostPort(host, strconv.Itoa(addr.Port))
}
