package pki

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"time"
)

// A Kind says what a certificate is to the node that watches it.
type Kind string

// The kinds. An intermediate counts as the kind of the chain that it is in.
const (
	Own             Kind = "own"
	Authority       Kind = "ca"
	OtherNode       Kind = "peer"
	Client          Kind = "client"
	ZooKeeper       Kind = "zookeeper"
	OwnForZooKeeper Kind = "own_zookeeper"
)

var holders = map[Kind]string{
	Own: "this node's", Authority: "the CA's", OtherNode: "another node's", Client: "a client's",
	ZooKeeper: "ZooKeeper's", OwnForZooKeeper: "this node's ZooKeeper",
}

// A certificate is due for renewal in the last quarter of its life, and for at most
// maxNotice. Tools that renew short-lived ones usually do so with a third left.
const maxNotice = 30 * 24 * time.Hour

// An Expiry says when one certificate runs out.
type Expiry struct {
	Kind     Kind
	Name     string // the subject's common name
	Where    string // its file, or the address that showed it; may be empty
	Due, End time.Time
}

// ExpiryOf returns a certificate's.
func ExpiryOf(cert *x509.Certificate, kind Kind, where string) Expiry {
	notice := min(cert.NotAfter.Sub(cert.NotBefore)/4, maxNotice)
	return Expiry{Kind: kind, Name: nameOf(cert), Where: where, Due: cert.NotAfter.Add(-notice), End: cert.NotAfter}
}

func nameOf(cert *x509.Certificate) string {
	if cert.Subject.CommonName != "" {
		return cert.Subject.CommonName
	}
	return cert.Subject.String()
}

// IsDue reports whether the certificate should have been renewed by now.
func (e Expiry) IsDue(now time.Time) bool { return !now.Before(e.Due) }

// Describe names the certificate, and says when it expires or expired.
func (e Expiry) Describe(now time.Time) string {
	where, verb := "", "expires"
	if e.Where != "" {
		where = " (" + e.Where + ")"
	}
	if now.After(e.End) {
		verb = "expired"
	}
	return fmt.Sprintf("%s certificate %.64q%s %s at %s", holders[e.Kind], e.Name, where, verb, e.End.UTC().Format(time.RFC3339))
}

// FirstToExpire returns the certificate that limits the longest-lived of some chains.
// There must be a chain, and none may be empty.
func FirstToExpire(chains [][]*x509.Certificate) *x509.Certificate {
	byEnd := func(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }
	var limits []*x509.Certificate
	for _, chain := range chains {
		limits = append(limits, slices.MinFunc(chain, byEnd))
	}
	return slices.MaxFunc(limits, byEnd)
}

// ExpiriesIn returns those of the certificates in a PEM file's text. It leaves out one
// that has been reissued, with the same subject and key, in the same file.
func ExpiriesIn(text []byte, kind Kind, path string) (all []Expiry) {
	var certs []*x509.Certificate
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if cert, err := x509.ParseCertificate(block.Bytes); err == nil {
			certs = append(certs, cert)
		}
	}
	for _, cert := range certs {
		reissued := slices.ContainsFunc(certs, func(other *x509.Certificate) bool {
			same := slices.Equal(other.RawSubject, cert.RawSubject) && slices.Equal(other.RawSubjectPublicKeyInfo, cert.RawSubjectPublicKeyInfo)
			return same && other.NotAfter.After(cert.NotAfter)
		})
		if !reissued {
			all = append(all, ExpiryOf(cert, kind, path))
		}
	}
	return all
}

// NameExpired adds the certificate's name to an error which says that one is out of date.
// The standard library gives only its dates.
func NameExpired(err error) error {
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		return fmt.Errorf("the certificate %.64q: %w", nameOf(invalid.Cert), err)
	}
	return err
}
