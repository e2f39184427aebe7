package pki

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/mrpd/mrpd/internal/base/textfile"
)

// Files names the PEM files of one holder. The zero value means no TLS.
type Files struct {
	Cert, Key string // the holder's certificate, with any intermediates, and its key
	CA        string // every CA whose certificates it accepts
}

// Credentials make mutual TLS connections. Their files are read again for each
// handshake, so a change takes effect on the next connection. While the files are
// unusable, as in the middle of a renewal, the last good ones serve.
type Credentials struct {
	files Files
	log   *slog.Logger

	mu      sync.Mutex
	seen    [3][]byte // what the files last held, usable or not
	failed  bool      // they were not usable
	current *material

	sightings sightings
}

type material struct {
	Identity
	cert  tls.Certificate
	roots *x509.CertPool

	expiries []Expiry // of every certificate in the files
	limit    Expiry   // the first in the holder's own chain, its CA included
}

// Load returns nil for the zero Files.
func Load(files Files, log *slog.Logger) (*Credentials, error) {
	switch {
	case files == Files{}:
		return nil, nil
	case files.Cert == "" || files.Key == "" || files.CA == "":
		return nil, errors.New("TLS needs a certificate, its key and the CA: give all three files, or none")
	}
	c := &Credentials{files: files, log: log}
	c.sightings.nodes, c.sightings.clients = map[Identity]Expiry{}, map[Identity]*sighting{}
	if err := c.reload(); err != nil {
		return nil, err
	}
	return c, nil
}

// Identity returns the holder's own.
func (c *Credentials) Identity() Identity { return c.material().Identity }

// Expiries returns those of the holder's certificates and its CAs, as they are in force.
// The caller must not change them.
func (c *Credentials) Expiries() []Expiry { return c.material().expiries }

// Lapsed returns an error that names the holder's certificate, or one above it, if that
// has expired. Others then refuse its handshakes, through no fault of theirs.
func (c *Credentials) Lapsed() error {
	if limit, now := c.material().limit, time.Now(); now.After(limit.End) {
		return errors.New(limit.Describe(now))
	}
	return nil
}

func (c *Credentials) material() *material {
	c.mu.Lock()
	defer c.mu.Unlock()
	was := c.current
	if err := c.reload(); err != nil {
		c.log.Warn("the TLS files have changed and cannot be used, so the earlier ones stay in force", "err", err)
	} else if c.current != was {
		c.log.Info("loaded new TLS files", "expires", c.current.cert.Leaf.NotAfter)
	}
	return c.current
}

// reload reports each unusable state of the files once, but tries it again each time:
// a certificate may only have been early.
func (c *Credentials) reload() (err error) {
	var now [3][]byte
	for i, path := range [...]string{c.files.Cert, c.files.Key, c.files.CA} {
		data, readErr := os.ReadFile(path)
		if readErr == nil {
			data, readErr = textfile.Decode(data)
		}
		now[i], err = data, errors.Join(err, readErr)
	}
	same := c.current != nil && slices.EqualFunc(now[:], c.seen[:], bytes.Equal)
	if same && !c.failed {
		return nil
	}
	if err == nil {
		err = c.adopt(now[0], now[1], now[2])
	}
	if c.seen, c.failed = now, err != nil; same {
		return nil
	}
	return err
}

// adopt puts the contents of the files in force, if they are usable.
func (c *Credentials) adopt(cert, key, ca []byte) (err error) {
	m := &material{roots: x509.NewCertPool()}
	if !m.roots.AppendCertsFromPEM(ca) {
		return fmt.Errorf("%s holds no certificate in PEM", c.files.CA)
	}
	if m.cert, err = tls.X509KeyPair(cert, key); err != nil {
		return fmt.Errorf("%s and %s: %w", c.files.Cert, c.files.Key, err)
	}
	chain, err := x509.ParseCertificates(bytes.Join(m.cert.Certificate, nil))
	var verified [][]*x509.Certificate
	if err == nil {
		m.Identity, verified, err = m.verify(chain, x509.ExtKeyUsageClientAuth)
	}
	if err == nil && m.Role == Node {
		if _, _, err = m.verify(chain, x509.ExtKeyUsageServerAuth); err != nil {
			err = fmt.Errorf("a node's certificate needs server authentication too: %w", err)
		}
	}
	if err == nil && c.current != nil && c.current.Role == Node && m.Identity != c.current.Identity {
		err = fmt.Errorf("it is for %v, and not %v", m.Identity, c.current.Identity)
	}
	if err != nil {
		return fmt.Errorf("%s, checked against %s: %w", c.files.Cert, c.files.CA, err)
	}
	m.expiries = append(ExpiriesIn(cert, Own, c.files.Cert), ExpiriesIn(ca, Authority, c.files.CA)...)
	if first := FirstToExpire(verified); slices.ContainsFunc(chain, first.Equal) {
		m.limit = ExpiryOf(first, Own, c.files.Cert)
	} else {
		m.limit = ExpiryOf(first, Authority, c.files.CA)
	}
	c.current = m
	return nil
}

// verify returns whom a chain stands for, and the ways from that holder to a CA.
func (m *material) verify(chain []*x509.Certificate, use x509.ExtKeyUsage) (Identity, [][]*x509.Certificate, error) {
	opts := x509.VerifyOptions{Roots: m.roots, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{use}}
	for _, cert := range chain[1:] {
		opts.Intermediates.AddCert(cert)
	}
	verified, err := chain[0].Verify(opts)
	if err != nil {
		return Identity{}, nil, NameExpired(err)
	}
	id, err := identityOf(chain[0])
	return id, verified, err
}

// config accepts a peer with at least the role least. A node is known by its
// certificate and not by its address, which may change, so no host name is checked.
func (c *Credentials) config(least Role, use x509.ExtKeyUsage) *tls.Config {
	m := c.material()
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{m.cert},
		SessionTicketsDisabled: true, // a resumed session would outlive its CA
		InsecureSkipVerify:     true, // VerifyConnection does it
		ClientAuth:             tls.RequestClientCert,
		VerifyConnection: func(state tls.ConnectionState) (err error) {
			var id Identity
			if len(state.PeerCertificates) > 0 {
				id, _, err = m.verify(state.PeerCertificates, use)
			}
			if err == nil && id.Role < least {
				err = fmt.Errorf("the other end is %v, and the role %v is needed", id, least)
			}
			return err
		},
	}
}

// Server returns the configuration of a port for holders of at least a role.
func (c *Credentials) Server(least Role) *tls.Config {
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		return c.config(least, x509.ExtKeyUsageClientAuth), nil
	}}
}

// Client returns the configuration of one connection to a node.
func (c *Credentials) Client() *tls.Config { return c.config(Node, x509.ExtKeyUsageServerAuth) }

// Explain says what a failed handshake most likely means.
func Explain(err error) error {
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		return errors.New("the other end does not use TLS, and this one does")
	}
	return fmt.Errorf("TLS: %w", err)
}
