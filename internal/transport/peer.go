package transport

import (
	"context"
	"fmt"
	"maps"
	"math"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// maxPeers bounds the table against nodes that connect without being listed.
const maxPeers = 1024

// A peer is a node that SetPeers lists, or that is connected to this one.
type peer struct {
	id     topology.NodeID
	ctx    context.Context // ends its links
	forget context.CancelFunc
	links  [laneCount]link

	// Guarded by Transport.mu.
	listed     bool
	known      string // its address according to SetPeers
	advertised string // its address according to itself
	instance   instance
	build      Build
	inbound    [laneCount]*conn
}

// SetPeers replaces the list of peers and their addresses. Names are resolved
// on each dial. A peer whose address is empty or fails is dialled where it last
// said it was. One that is not listed stays a peer while it is connected to this
// node, so that a lapse in the registry breaks no working link.
func (t *Transport) SetPeers(addrs map[topology.NodeID]string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id, addr := range addrs {
		if id == t.cfg.Self {
			continue
		}
		p := t.ensurePeer(id)
		p.listed = true
		if addr == p.known || addr == "" {
			continue
		}
		p.known = addr
		for lane := range p.links {
			l := &p.links[lane]
			if c := l.conn.Load(); c != nil && c.addr != addr {
				c.close()
			}
			l.redirect(addr)
		}
	}
	for id, p := range *t.peers.Load() {
		if _, p.listed = addrs[id]; !p.listed {
			t.forgetIfUnused(p)
		}
	}
}

// The methods below need t.mu.

func (t *Transport) ensurePeer(id topology.NodeID) *peer {
	if p := (*t.peers.Load())[id]; p != nil {
		return p
	}
	p := &peer{id: id}
	p.ctx, p.forget = context.WithCancel(t.ctx)
	for lane := range p.links {
		p.links[lane].wake = make(chan struct{}, 1)
	}
	peers := maps.Clone(*t.peers.Load())
	peers[id] = p
	t.peers.Store(&peers)
	if t.started && !t.closed {
		t.startLinks(p)
	}
	return p
}

func (t *Transport) startLinks(p *peer) {
	for lane := range laneCount {
		t.wg.Go(func() { t.keepLinked(p, lane) })
	}
}

func (t *Transport) forgetIfUnused(p *peer) {
	if p.listed || p.inbound != [laneCount]*conn{} {
		return
	}
	p.forget()
	peers := maps.Clone(*t.peers.Load())
	delete(peers, p.id)
	t.peers.Store(&peers)
}

// noPlaceFor returns why the sender of h cannot be a peer now, or "".
func (t *Transport) noPlaceFor(h *hello) string {
	peers := *t.peers.Load()
	p := peers[h.from]
	if p == nil && len(peers) >= maxPeers {
		return fmt.Sprintf("node %d has %d peers already", t.cfg.Self, len(peers))
	}
	if p == nil || p.instance == h.instance {
		return ""
	}
	for _, c := range p.inbound {
		if c != nil && c.ctx.Err() == nil && clock()-time.Duration(c.heard.Load()) < deadAfter {
			return fmt.Sprintf("two processes claim to be node %d: the one at %s (%v) is live, so the other (%v) is refused",
				p.id, c.addr, p.instance, h.instance)
		}
	}
	return ""
}

// recognise makes c's remote end the process that stands for p, and closes
// every connection with any other.
func (p *peer) recognise(c *conn) {
	c.peer = p
	p.instance = c.remote.instance
	p.build = Build{c.remote.version, topology.Level(min(c.remote.newest, math.MaxUint8))}
	for lane := range laneCount {
		for _, other := range [...]*conn{p.inbound[lane], p.links[lane].conn.Load()} {
			if other != nil && other.remote.instance != p.instance {
				other.close()
			}
		}
	}
}
