package registry

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/mrpd/mrpd/internal/base/textfile"
	"github.com/mrpd/mrpd/internal/cluster/pki"
)

// authVariable holds the credential if no file does.
const authVariable = "MRPD_ZOOKEEPER_AUTH"

// Access says how to reach a protected ZooKeeper. The zero value is for an open one.
type Access struct {
	// AuthFile holds USER:PASSWORD, to which every znode created is then restricted.
	// Without it, the environment's MRPD_ZOOKEEPER_AUTH is used, if set.
	AuthFile string
	// CA turns TLS on. Cert and Key are optional. These PEM files are read for each connection.
	CA, Cert, Key string
}

// credential returns "" if there is none. Its errors never hold the secret.
func (a Access) credential() (string, error) {
	source, text := authVariable, os.Getenv(authVariable)
	if a.AuthFile != "" {
		data, err := readText(a.AuthFile)
		if err != nil {
			return "", err
		}
		source, text = a.AuthFile, string(data)
	} else if text == "" {
		return "", nil
	}
	text = strings.Trim(text, "\r\n")
	if user, password, _ := strings.Cut(text, ":"); user == "" || password == "" || strings.ContainsAny(text, "\r\n") {
		return "", fmt.Errorf("%s must hold one line, USER:PASSWORD", source)
	}
	return text, nil
}

func readText(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	if data, err = textfile.Decode(data); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return data, nil
}

// tlsConfig returns nil if TLS is off.
func (a Access) tlsConfig(host string) (*tls.Config, error) {
	switch {
	case (a.Cert == "") != (a.Key == "") || a.Cert != "" && a.CA == "":
		return nil, errors.New("a certificate needs its key and the CA too")
	case a.CA == "":
		return nil, nil
	}
	cfg := &tls.Config{ServerName: host, RootCAs: x509.NewCertPool(), MinVersion: tls.VersionTLS12}
	if ca, err := readText(a.CA); err != nil {
		return nil, err
	} else if !cfg.RootCAs.AppendCertsFromPEM(ca) {
		return nil, fmt.Errorf("%s holds no certificate in PEM", a.CA)
	}
	if a.Cert != "" {
		cert, err := tls.LoadX509KeyPair(a.Cert, a.Key)
		if err != nil {
			return nil, fmt.Errorf("%s and %s: %w", a.Cert, a.Key, err)
		}
		cfg.Certificates = []tls.Certificate{cert}
	}
	return cfg, nil
}

// dial connects to one address of host.
func (e *ensemble) dial(ctx context.Context, host, addr string) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: e.patience()}
	cfg, err := e.access.tlsConfig(host)
	switch {
	case err != nil:
		return nil, err
	case cfg == nil:
		return dialer.DialContext(ctx, "tcp", addr)
	}
	conn, err := (&tls.Dialer{NetDialer: dialer, Config: cfg}).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("TLS to %s: %w", addr, pki.NameExpired(err))
	}
	return conn, nil
}
