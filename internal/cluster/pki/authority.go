package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/fsutil"
)

const (
	caName = "ca"
	// backdated lets a certificate work at once on a machine whose clock is behind.
	backdated = 24 * time.Hour
)

var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._@-]{0,63}$`)

// FilesIn returns where NewCA and Issue put a holder's files.
func FilesIn(dir, name string) Files {
	return Files{filepath.Join(dir, name+".crt"), filepath.Join(dir, name+".key"), filepath.Join(dir, caName+".crt")}
}

// NewCA makes a CA in dir. Like Issue, it overwrites nothing.
func NewCA(dir string, life time.Duration) (Files, error) {
	if err := fsutil.MkdirAll(dir); err != nil {
		return Files{}, err
	}
	return create(FilesIn(dir, caName), nil, life, &x509.Certificate{
		Subject: pkix.Name{CommonName: "mrpd CA " + rand.Text()[:8]},
		IsCA:    true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
	})
}

// Issue makes a certificate with the CA in dir. hosts are a node's names and addresses,
// for clients that check them. Only a node's certificate can serve.
func Issue(dir string, id Identity, hosts []string, life time.Duration) (Files, error) {
	if !validName.MatchString(id.Name) {
		return Files{}, fault.New(fault.ErrInvalid, "a name is up to 64 letters, digits and . _ @ -, and starts with a letter or a digit; %q is not one", id.Name)
	}
	files := FilesIn(dir, caName)
	ca, err := tls.LoadX509KeyPair(files.Cert, files.Key)
	if err != nil {
		return Files{}, fmt.Errorf("cannot use the CA in %s; make one with `mrpd certs ca`: %w", dir, err)
	}
	cert := &x509.Certificate{
		Subject:  pkix.Name{CommonName: id.Name, OrganizationalUnit: []string{id.Role.String()}},
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	if id.Role == Node {
		cert.ExtKeyUsage = append(cert.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
	}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			cert.IPAddresses = append(cert.IPAddresses, ip)
		} else {
			cert.DNSNames = append(cert.DNSNames, host)
		}
	}
	return create(FilesIn(dir, id.Name), &ca, life, cert)
}

// create signs cert with ca, or with its own key if that is nil.
func create(files Files, ca *tls.Certificate, life time.Duration, cert *x509.Certificate) (Files, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return Files{}, err
	}
	if ca == nil {
		ca = &tls.Certificate{Leaf: cert, PrivateKey: key}
	}
	cert.NotBefore, cert.NotAfter, cert.BasicConstraintsValid = time.Now().Add(-backdated), time.Now().Add(life), true
	signed, signErr := x509.CreateCertificate(rand.Reader, cert, ca.Leaf, key.Public(), ca.PrivateKey)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err = errors.Join(signErr, err); err != nil {
		return Files{}, err
	}
	if err := writeNew(files.Key, "PRIVATE KEY", private); err != nil {
		return Files{}, err
	}
	if err := writeNew(files.Cert, "CERTIFICATE", signed); err != nil {
		return Files{}, errors.Join(err, os.Remove(files.Key))
	}
	return files, nil
}

func writeNew(path, kind string, der []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, os.ErrExist) {
		return fmt.Errorf("%s exists; move it and its pair away to make a new one", path)
	} else if err != nil {
		return err
	}
	return errors.Join(pem.Encode(f, &pem.Block{Type: kind, Bytes: der}), f.Sync(), f.Close())
}
