package client

import (
	"net"
	"time"
)

// WithUDP returns cfg with its datagrams passing through wrap.
func WithUDP(cfg Config, sealed bool, wrap func(net.PacketConn) net.PacketConn) Config {
	cfg.sealed, cfg.wrapUDP = sealed, wrap
	return cfg
}

// UsesUDP reports whether the Client has a channel open.
func (c *Client) UsesUDP() bool {
	for _, e := range c.known() {
		e.mu.Lock()
		open := e.channel != nil
		e.mu.Unlock()
		if open {
			return true
		}
	}
	return false
}

// ExpireSessions makes the unused sessions ones that ended at slot 1, without the
// Client's knowing, and returns their number.
func (s *Service) ExpireSessions() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, session := range s.sessions {
		session.id, session.renewAt = append(session.id[:16:16], 1), time.Now().Add(time.Hour)
	}
	return len(s.sessions)
}

// KnownNodes counts the addresses given and discovered.
func (c *Client) KnownNodes() int { return len(c.known()) }

// StallDiscovery gives an unused Client without Discover a round of discovery that never ends.
func (c *Client) StallDiscovery() {
	c.cfg.Discover = true
	c.nextDiscovery.Store(new(make(chan struct{})))
}

// AsIfReadAbsent has the effect of a Read of an absent key, without its round trip.
func (tx *Tx) AsIfReadAbsent(key string) { tx.reads[key] = Entry{} }
