package test

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/test/harness"
)

// expireIn replaces a certificate with one that is a year old, and has some time left.
func (s *secured) expireIn(name string, left time.Duration) {
	s.t.Helper()
	files, caFiles := pki.FilesIn(s.certs, name), pki.FilesIn(s.certs, "ca")
	pair, err := tls.LoadX509KeyPair(files.Cert, files.Key)
	must(s.t, err)
	ca, err := tls.LoadX509KeyPair(caFiles.Cert, caFiles.Key)
	must(s.t, err)
	pair.Leaf.NotBefore, pair.Leaf.NotAfter = time.Now().AddDate(-1, 0, 0), time.Now().Add(left)
	signed, err := x509.CreateCertificate(rand.Reader, pair.Leaf, ca.Leaf, pair.Leaf.PublicKey, ca.PrivateKey)
	must(s.t, err)
	must(s.t, os.WriteFile(files.Cert+".new", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}), 0o600))
	must(s.t, os.Rename(files.Cert+".new", files.Cert))
}

// waitSays waits until a node's status and metrics together have all of some texts, and
// none of those that start with "no ". It reads the metrics even from an expired node.
func (s *secured) waitSays(id uint32, texts ...string) {
	s.t.Helper()
	files := pki.FilesIn(s.certs, "admin")
	pair, err := tls.LoadX509KeyPair(files.Cert, files.Key)
	must(s.t, err)
	monitor := &http.Client{Transport: &http.Transport{
		TLSClientConfig: &tls.Config{Certificates: []tls.Certificate{pair}, InsecureSkipVerify: true}, DisableKeepAlives: true,
	}}
	must(s.t, harness.Eventually(s.ctx, func() error {
		response, err := monitor.Get("https://" + s.Node(id).HTTPAddr + "/metrics")
		if err != nil {
			return err
		}
		defer response.Body.Close()
		metrics, readErr := io.ReadAll(response.Body)
		status, err := mrpd.Run(s.ctx, nil, append([]string{"status", "--timeout", "1s", "--addr", s.Node(id).ClientAddr}, s.flags("admin")...)...)
		for _, text := range texts {
			text, absent := strings.CutPrefix(text, "no ")
			if strings.Contains(fmt.Sprint(status, err, string(metrics)), text) == absent {
				return fmt.Errorf("node %d is wrong about %q: %s%v", id, text, status, err) //nolint:errorlint // it may be nil
			}
		}
		return readErr
	}))
}

func TestCertificatesAreNamedBeforeAndAfterTheyExpire(t *testing.T) {
	t.Parallel()
	const year = 365 * 24 * time.Hour
	s := &secured{&scenario{trial: trial{t: t, ctx: within(t, patience)}}, filepath.Join(t.TempDir(), "certs")}
	s.makeCert("ca")
	for _, id := range []string{"1", "2", "3", "9"} { // the last is ZooKeeper's
		s.makeCert("node", id)
	}
	for _, name := range []string{"admin", "billing", "mrpd"} {
		s.makeCert("client", name, "--role", "admin")
	}
	for _, name := range []string{"node-2", "node-9", "billing", "mrpd"} {
		s.expireIn(name, time.Hour)
	}
	server, own := pki.FilesIn(s.certs, "node-9"), pki.FilesIn(s.certs, "mrpd")
	zk, addr := zktest.StartTLS(t, server.Cert, server.Key, server.CA)
	s.scenario = newScenario(t, zk, "test/testdata/small.yaml")
	for _, e := range s.Endpoints {
		s.Node(e.ID).Flags = s.flags(fmt.Sprint("node-", e.ID))
	}
	_, zkRoot, _ := strings.Cut(s.ZooKeeper(), "/")
	s.Node(1).Flags = append(s.Node(1).Flags,
		"--zookeeper", addr+"/"+zkRoot, "--zookeeper-tls-ca", own.CA, "--zookeeper-tls-cert", own.Cert, "--zookeeper-tls-key", own.Key)
	_, err := s.Apply(s.ctx)
	must(t, errors.Join(err, s.StartAll()))

	s.waitSays(1, "mrpd_ready 1", `another node's certificate "node-2" expires at`, `ZooKeeper's certificate "node-9" (`+addr,
		`this node's ZooKeeper certificate "mrpd"`, `mrpd_certificate_due{kind="own",name="node-1"} 0`, `mrpd_certificate_due{kind="peer",name="node-2"} 1`,
		`mrpd_certificate_expiry_timestamp_seconds{kind="ca"`, `mrpd_certificate_due{kind="client",name="admin"} 0`)
	_, err = s.as("billing", "", "status")
	must(t, err)
	s.waitSays(1, `a client's certificate "billing" expires at`)
	s.waitSays(2, `this node's certificate "node-2" (`+s.certs, `mrpd_certificate_due{kind="own",name="node-2"} 1`)
	s.waitLog(2, "a certificate needs renewing")

	// The node takes a certificate up only while it is valid, and the machine may be slow.
	for left := 2 * time.Second; !strings.Contains(s.Node(2).Stderr(), "loaded new TLS files"); left *= 2 {
		s.expireIn("node-2", left)
		s.waitSays(2)
	}
	s.waitSays(2, "mrpd_ready 0", "no mrpd_problems 0", `the certificate "node-2": x509: certificate has expired`)
	s.waitLog(2, "cannot serve clients until a certificate is renewed")
	s.waitLog(2, "node-2.crt) expired at")

	// A peer that has seen the old certificate finds the new one, though no connection breaks.
	s.expireIn("node-2", time.Minute)
	must(t, errors.Join(s.Node(3).Kill(), s.Node(3).Start()))
	s.waitSays(3, `another node's certificate "node-2"`)
	s.expireIn("node-2", year)
	s.waitSays(2, "mrpd_ready 1", `no certificate "node-2"`)
	s.waitSays(3, `mrpd_certificate_due{kind="peer",name="node-2"} 0`, `no certificate "node-2"`)
}
