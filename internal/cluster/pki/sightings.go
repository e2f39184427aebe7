package pki

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"maps"
	"sync"
	"time"
)

const (
	// maxClientsSeen bounds the clients whose certificates a node keeps in view.
	maxClientsSeen = 256
	// clientMemory is how long a client stays in view after its last connection.
	clientMemory = time.Hour
)

// sightings holds the certificate that each node and client last showed. Only those that
// the CA vouches for get here.
type sightings struct {
	mu      sync.Mutex
	nodes   map[Identity]Expiry
	clients map[Identity]*sighting
}

type sighting struct {
	Expiry
	open int       // connections
	last time.Time // when one last ended
}

// Saw notes the certificate of a handshake that has succeeded. Sooner than that, the other
// end may not hold its key. A client stays in view until ctx, its connection's, has ended.
func (c *Credentials) Saw(ctx context.Context, state tls.ConnectionState) {
	if len(state.PeerCertificates) == 0 {
		return
	}
	c.mu.Lock()
	m := c.current
	c.mu.Unlock()
	id, chains, err := m.verify(state.PeerCertificates, x509.ExtKeyUsageAny)
	if err != nil {
		return // its CA has been withdrawn since
	}
	for i, chain := range chains {
		chains[i] = chain[:max(len(chain)-1, 1)] // the CAs are watched in their own file
	}
	c.sightings.note(ctx, id, FirstToExpire(chains))
}

func (s *sightings) note(ctx context.Context, id Identity, cert *x509.Certificate) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if id.Role == Node {
		s.nodes[id] = ExpiryOf(cert, OtherNode, "")
		return
	}
	expiry, seen := ExpiryOf(cert, Client, ""), s.clients[id]
	if seen == nil {
		if !s.makeRoom(expiry.Due) {
			return
		}
		seen = new(sighting)
		s.clients[id] = seen
	}
	seen.Expiry = expiry
	seen.open++
	context.AfterFunc(ctx, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		seen.open, seen.last = seen.open-1, time.Now()
	})
}

// makeRoom reports whether there is room for a client. In a full table, the one that is
// due last gives way.
func (s *sightings) makeRoom(due time.Time) bool {
	s.forgetIdle()
	if len(s.clients) < maxClientsSeen {
		return true
	}
	var latest Identity
	for id, seen := range s.clients {
		if seen.Due.After(due) {
			latest, due = id, seen.Due
		}
	}
	delete(s.clients, latest)
	return len(s.clients) < maxClientsSeen
}

func (s *sightings) forgetIdle() {
	maps.DeleteFunc(s.clients, func(_ Identity, seen *sighting) bool { return seen.open == 0 && time.Since(seen.last) > clientMemory })
}

// Clients returns the expiry of the certificate that each recent client last showed.
func (c *Credentials) Clients() (all []Expiry) {
	s := &c.sightings
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forgetIdle()
	for _, seen := range s.clients {
		all = append(all, seen.Expiry)
	}
	return all
}

// OfNode returns the expiry of the certificate that a node last showed, if it has shown any.
func (c *Credentials) OfNode(id uint32) (Expiry, bool) {
	s := &c.sightings
	s.mu.Lock()
	defer s.mu.Unlock()
	expiry, seen := s.nodes[NodeIdentity(id)]
	return expiry, seen
}
