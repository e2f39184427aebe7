package node

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"strconv"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/front/server"
)

// listeners are a node's open ports.
type listeners struct {
	peer, client, http net.Listener
	etcd               net.Listener // or nil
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
	if cfg.EtcdAddr != "" {
		l.etcd = open("etcd's clients", cfg.EtcdAddr)
	}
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

// listenReplies opens the socket that UDP replies leave from: on the clients' port if
// that is free, so that one firewall rule can name both.
func listenReplies(clients net.Listener) (net.PacketConn, error) {
	addr := net.UDPAddrFromAddrPort(clients.Addr().(*net.TCPAddr).AddrPort())
	conn, err := net.ListenUDP("udp", addr)
	if err != nil {
		addr.Port = 0
		conn, err = net.ListenUDP("udp", addr)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open a UDP socket for replies: %w", err)
	}
	_ = conn.SetReadBuffer(1) // nothing reads it, so the less it holds the better
	return conn, nil
}

func (l *listeners) close() {
	if l.replies != nil {
		_ = l.replies.Close()
	}
	for _, listener := range append(l.uringpaxos, l.peer, l.client, l.http, l.etcd) {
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
