package node

import (
	"cmp"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/store"
	"github.com/mrpd/mrpd/services"
)

// ZooKeeperAccess says how to reach a protected ZooKeeper. Its fields name files:
//
//	AuthFile  string // USER:PASSWORD for digest ACLs; without one, MRPD_ZOOKEEPER_AUTH may give it
//	CA        string // PEM; it turns TLS on
//	Cert, Key string // PEM, and optional
type ZooKeeperAccess = registry.Access

// Config configures a node. ID, ZooKeeper and Dir are required. The node keeps its maps
// and pointers, so they must not change while it runs.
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
	// Engine stores the votes of rings that are new to Dir, while the cluster is at
	// feature level 1: "segments", the default, or "badger". At a higher level it has
	// no effect, since each disk keeps its rings in a journal.
	Engine string

	// The addresses to listen on: by default ports 7101, 7201 and 7301 of
	// 127.0.0.1. Port 0 picks a free one.
	PeerAddr, ClientAddr, HTTPAddr string
	// EtcdAddr, if set, is where to serve etcd's API, which needs a strict store.
	EtcdAddr string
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

	// siblings counts the other nodes of a Dev, which share the process's memory and files.
	siblings int
}

func invalid(format string, args ...any) error { return fault.New(fault.ErrInvalid, format, args...) }

var errNoZooKeeper = invalid("a node needs ZooKeeper's address, as HOST:PORT[,...][/ROOT]")

// check refuses what would be wrong on any machine.
func (cfg *Config) check() error {
	switch {
	case cfg.ID == 0 || cfg.ID > math.MaxInt32:
		return invalid("a node's id is 1 to %d, not %d", math.MaxInt32, cfg.ID)
	case !slices.Contains([]store.Engine{"", store.Segments, store.Badger}, store.Engine(cfg.Engine)):
		return invalid("the engine is %q or %q, not %q", store.Segments, store.Badger, cfg.Engine)
	case cfg.URingPaxosGroup != nil && *cfg.URingPaxosGroup > math.MaxInt32:
		return invalid("a set of learners is 0 to %d, not %d", math.MaxInt32, *cfg.URingPaxosGroup)
	case cfg.Dir == "":
		return invalid("a node needs a data folder")
	}
	for name, dir := range cfg.Disks {
		if dir == "" {
			return invalid("disk %q needs a folder", name)
		}
	}
	return cmp.Or(cfg.checkAddrs(), cfg.checkServices())
}

func (cfg *Config) checkAddrs() error {
	for _, addr := range [...]string{cfg.PeerAddr, cfg.ClientAddr, cfg.HTTPAddr, cfg.EtcdAddr} {
		_, port, err := net.SplitHostPort(addr)
		if err == nil {
			_, err = net.LookupPort("tcp", port)
		}
		if err != nil && addr != "" {
			return invalid("cannot listen on %q: it is not HOST:PORT, such as 127.0.0.1:7201", addr)
		}
	}
	if _, err := netip.ParseAddr(cfg.Advertise); err != nil && strings.ContainsAny(cfg.Advertise, ":/, ") {
		return invalid("the host to advertise is one name or IP address, with no port; %q is not", cfg.Advertise)
	}
	if _, err := server.URingPaxosPorts(topology.NodeID(cfg.ID)); err != nil && cfg.URingPaxos {
		return invalid("%v", err)
	}
	return nil
}
