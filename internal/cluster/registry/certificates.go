package registry

import (
	"context"
	"crypto/tls"
	"maps"
	"net"
	"slices"
	"time"

	"github.com/mrpd/mrpd/internal/base/resolve"
	"github.com/mrpd/mrpd/internal/cluster/pki"
)

const (
	// certificateRest is how long a server is left alone once it has shown a sound certificate.
	certificateRest = time.Hour
	// certificateTimeout bounds one look at a server's certificate.
	certificateTimeout = 10 * time.Second
)

// OwnCertificates returns the expiries of what a shows to ZooKeeper.
func OwnCertificates(a Access) []pki.Expiry {
	if a.Cert == "" {
		return nil
	}
	text, _ := readText(a.Cert) // the next connection reports a file that cannot be read
	return pki.ExpiriesIn(text, pki.OwnForZooKeeper, a.Cert)
}

// ServerCertificates follows the certificates of all of an ensemble's servers, since a
// session meets only one, and only when it begins. It is for one goroutine.
type ServerCertificates struct {
	Spec   string // as for OpenZooKeeper
	Access Access

	seen   map[string]pki.Expiry // by server
	looked map[string]time.Time
}

// Refresh looks at the servers that need it, and returns, for each that has ever answered,
// the first to expire of its certificate and of the CAs above it. Without TLS there are none.
func (s *ServerCertificates) Refresh(ctx context.Context) []pki.Expiry {
	servers, _, err := parseSpec(s.Spec)
	if err != nil || s.Access.CA == "" {
		return nil
	}
	if s.seen == nil {
		s.seen, s.looked = map[string]pki.Expiry{}, map[string]time.Time{}
	}
	for _, server := range servers {
		if resting := time.Since(s.looked[server]) < certificateRest; resting && !s.seen[server].IsDue(time.Now()) {
			continue
		}
		// Why a server cannot be reached is for the session to report.
		if expiry, err := s.look(ctx, server); err == nil {
			s.seen[server], s.looked[server] = expiry, time.Now()
		}
	}
	return slices.Collect(maps.Values(s.seen))
}

func (s *ServerCertificates) look(ctx context.Context, server string) (pki.Expiry, error) {
	ctx, cancel := context.WithTimeout(ctx, certificateTimeout)
	defer cancel()
	host, _, _ := net.SplitHostPort(server) // checked by parseSpec
	cfg, err := s.Access.tlsConfig(host)
	if err != nil {
		return pki.Expiry{}, err
	}
	socket, err := resolve.Dial(ctx, server)
	if err != nil {
		return pki.Expiry{}, err
	}
	conn := tls.Client(socket, cfg)
	defer func() { _ = conn.Close() }()
	if err := conn.HandshakeContext(ctx); err != nil {
		return pki.Expiry{}, err
	}
	return pki.ExpiryOf(pki.FirstToExpire(conn.ConnectionState().VerifiedChains), pki.ZooKeeper, server), nil
}
