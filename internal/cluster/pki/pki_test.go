package pki

import (
	"bytes"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"log/slog"
	"net"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func newCA(t *testing.T) string {
	dir := t.TempDir()
	must(NewCA(dir, time.Hour))(t)
	return dir
}

func issue(t *testing.T, dir string, id Identity) Files {
	return must(Issue(dir, id, nil, time.Hour))(t)
}

func load(t *testing.T, files Files) *Credentials {
	return must(Load(files, slog.New(slog.DiscardHandler)))(t)
}

// overwrite fills a file with the contents of others.
func overwrite(t *testing.T, path string, from ...string) {
	var data []byte
	for _, name := range from {
		data = append(data, must(os.ReadFile(name))(t)...)
	}
	must(0, os.WriteFile(path, data, 0o600))(t)
}

// connect returns whom the server saw, and either side's error.
func connect(t *testing.T, server, client *tls.Config) (Identity, error) {
	l := must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer l.Close()
	dialled := must(net.Dial("tcp", l.Addr().String()))(t)
	defer dialled.Close()
	accepted := tls.Server(must(l.Accept())(t), server)
	defer accepted.Close()
	done := make(chan error)
	go func() { done <- tls.Client(dialled, client).Handshake() }()
	err := errors.Join(accepted.Handshake(), <-done)
	return Peer(accepted.ConnectionState()), err
}

func TestWhoMayConnect(t *testing.T) {
	dir := newCA(t)
	node, admin := load(t, issue(t, dir, NodeIdentity(1))), load(t, issue(t, dir, Identity{Admin, "node-2"}))
	if id, err := connect(t, node.Server(ReadOnly), admin.Client()); err != nil || id.Role != Admin || id.NodeID() != 0 {
		t.Errorf("an admin is %v, node %d: %v", id, id.NodeID(), err)
	}
	stranger := issue(t, newCA(t), NodeIdentity(2))
	overwrite(t, stranger.CA, stranger.CA, FilesIn(dir, caName).CA)
	bare, expired := admin.Client(), admin.Client()
	bare.Certificates = nil
	old := must(Issue(dir, Identity{Admin, "old"}, nil, -time.Hour))(t)
	expired.Certificates = []tls.Certificate{must(tls.LoadX509KeyPair(old.Cert, old.Key))(t)}
	for cause, ends := range map[string][2]*tls.Config{
		"the role node is needed":      {node.Server(Node), admin.Client()},
		"the role read-only is needed": {node.Server(ReadOnly), bare},
		"unknown authority":            {node.Server(Anyone), load(t, stranger).Client()},
		"expired":                      {node.Server(ReadOnly), expired},
		"incompatible key usage":       {admin.Server(ReadOnly), node.Client()}, // a client poses as a node
	} {
		if _, err := connect(t, ends[0], ends[1]); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}

func TestACAIsReplacedLive(t *testing.T) {
	oldDir, newDir := newCA(t), newCA(t)
	files, renewed := issue(t, oldDir, NodeIdentity(1)), issue(t, newDir, NodeIdentity(1))
	oldCA := files.CA
	files.CA += ".node"
	overwrite(t, files.CA, oldCA)
	var logged bytes.Buffer
	server := must(Load(files, slog.New(slog.NewTextHandler(&logged, nil))))(t).Server(ReadOnly)
	var clients []*Credentials
	for _, dir := range []string{oldDir, newDir} {
		client := issue(t, dir, Identity{ReadOnly, "reader"})
		client.CA += ".both"
		overwrite(t, client.CA, oldCA, renewed.CA)
		clients = append(clients, load(t, client))
	}
	admits := func(when string, want ...bool) {
		t.Helper()
		for i, client := range clients {
			if _, err := connect(t, server, client.Client()); (err == nil) != want[i] {
				t.Fatalf("%s, client %d got %v", when, i, err)
			}
		}
	}
	admits("at first", true, false)
	overwrite(t, files.CA, oldCA, renewed.CA)
	admits("with both CAs", true, true)
	overwrite(t, files.Cert, renewed.Cert)
	admits("with a certificate and not yet its key", true, true)
	overwrite(t, files.Key, renewed.Key)
	overwrite(t, files.CA, renewed.CA)
	admits("at last", false, true)
	if n := strings.Count(logged.String(), "cannot be used"); n != 1 || strings.Contains(logged.String(), "BEGIN") {
		t.Errorf("the log is:\n%s", &logged)
	}
}

// renew replaces a node's certificate with a changed copy.
func renew(t *testing.T, dir string, files Files, change func(*x509.Certificate)) {
	caFiles := FilesIn(dir, caName)
	ca, pair := must(tls.LoadX509KeyPair(caFiles.Cert, caFiles.Key))(t), must(tls.LoadX509KeyPair(files.Cert, files.Key))(t)
	change(pair.Leaf)
	signed := must(x509.CreateCertificate(rand.Reader, pair.Leaf, ca.Leaf, pair.Leaf.PublicKey, ca.PrivateKey))(t)
	must(0, os.WriteFile(files.Cert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}), 0o600))(t)
}

func TestARenewalIsTakenOnceItIsValid(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := newCA(t)
		files := issue(t, dir, NodeIdentity(1))
		var logged bytes.Buffer
		c, from := must(Load(files, slog.New(slog.NewTextHandler(&logged, nil))))(t), time.Now().Add(time.Minute)
		renew(t, dir, files, func(cert *x509.Certificate) { cert.NotBefore = from }) // the CA's clock is ahead
		for _, want := range []bool{false, false, true} {
			if got := c.material().cert.Leaf.NotBefore.Equal(from); got != want {
				t.Errorf("%v before it is valid, the renewal is in force: %v", time.Until(from), got)
			}
			time.Sleep(40 * time.Second)
		}
		if strings.Count(logged.String(), "cannot be used") != 1 {
			t.Errorf("the log is:\n%s", &logged)
		}
	})
}

func TestARenewalThatCannotServeIsRefused(t *testing.T) {
	dir := newCA(t)
	files, client := issue(t, dir, NodeIdentity(1)), load(t, issue(t, dir, Identity{ReadOnly, "reader"}))
	node := load(t, files)
	renew(t, dir, files, func(cert *x509.Certificate) { cert.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth} })
	if _, err := connect(t, node.Server(ReadOnly), client.Client()); err != nil {
		t.Errorf("the earlier certificate no longer serves: %v", err)
	}
	if _, err := Load(files, nil); err == nil || !strings.Contains(err.Error(), "server authentication") {
		t.Errorf("a node that starts with it gets %v", err)
	}
}

func TestBadFilesAreRefusedByName(t *testing.T) {
	dir := newCA(t)
	a, b := issue(t, dir, NodeIdentity(1)), issue(t, newCA(t), NodeIdentity(2))
	for cause, files := range map[string]Files{
		"all three":         {Cert: a.Cert},
		"no such file":      {a.Cert, a.Key + "x", a.CA},
		"does not match":    {a.Cert, b.Key, a.CA},
		"unknown authority": {a.Cert, a.Key, b.CA},
		"holds no cert":     {a.Cert, a.Key, a.Key},
		"must have a role":  FilesIn(dir, caName),
	} {
		if _, err := Load(files, nil); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
	for cause, name := range map[string]string{"exists": caName, "is not one": "../x"} {
		if _, err := Issue(dir, Identity{Admin, name}, nil, time.Hour); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
	load(t, a) // nothing was overwritten
}
