package registry

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-zookeeper/zk"

	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/internal/cluster/pki"
)

// protectedRig connects with a credential, on top of whatever access has.
func protectedRig(t *testing.T, addr, root, credential string, access Access) (*rig, *ensemble) {
	e := newEnsemble([]string{addr}, patience)
	access.AuthFile = filepath.Join(t.TempDir(), "auth")
	if err := os.WriteFile(access.AuthFile, []byte(credential), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := e.setAccess(access); err != nil {
		t.Fatal(err)
	}
	return newRig(t, root, e.connect, patience), e
}

// startTLS returns a server that also takes TLS, and a way in there.
func startTLS(t *testing.T, properties ...string) (plain, secure string, _ Access) {
	dir := t.TempDir()
	_, err := pki.NewCA(dir, time.Hour)
	var own, server pki.Files
	if err == nil {
		own, err = pki.Issue(dir, pki.Identity{Role: pki.Admin, Name: "mrpd"}, nil, time.Hour)
	}
	if err == nil {
		server, err = pki.Issue(dir, pki.NodeIdentity(9), []string{"127.0.0.1"}, time.Hour)
	}
	if err != nil {
		t.Fatal(err)
	}
	s, secure := zktest.StartTLS(t, server.Cert, server.Key, server.CA, properties...)
	return s.Addr(), secure, Access{CA: own.CA, Cert: own.Cert, Key: own.Key}
}

func TestACredentialWorksWhateverTheServersDigest(t *testing.T) {
	t.Parallel()
	const credential = "mrpd:pässwort"
	plain, secure, certificate := startTLS(t, "zookeeper.DigestAuthenticationProvider.digestAlg=SHA3-256", "file.encoding=US-ASCII")
	ways := []struct {
		addr, root string
		access     Access
	}{{plain, "/plain/below", Access{}}, {secure, "/secure/below", certificate}}
	for _, creator := range ways {
		g, _ := protectedRig(t, creator.addr, creator.root, credential, creator.access)
		id := g.create()
		for _, way := range ways {
			g, _ := protectedRig(t, way.addr, creator.root, credential, way.access)
			r := g.open()
			g.join(r, id, member(1, "a"), true)
			g.awaitAlive(r, 1)

			// A certificate does not stand in for the password.
			stranger, _ := protectedRig(t, way.addr, creator.root, "mrpd:wrong", way.access)
			s, err := stranger.connect(g.ctx, func() {})
			if err != nil {
				t.Fatal(err)
			}
			_, err = s.get(layout{creator.root}.topology())
			stranger.refused(err, zk.ErrNoAuth)
			s.close()
			_ = r.Close()
		}
	}
}

// The release of format version 1 works the digest out itself, as ZooKeeper does by default.
func TestRootsAreSharedWithTheFirstRelease(t *testing.T) {
	t.Parallel()
	_, secure, certificate := startTLS(t)
	for _, root := range []string{"/old", "/new"} {
		current, _ := protectedRig(t, secure, root, "mrpd:secret", certificate)
		old, e := protectedRig(t, secure, root, "mrpd:secret", certificate)
		e.acl = zk.DigestACL(zk.PermAll, "mrpd", "secret")
		id := map[string]*rig{"/old": old, "/new": current}[root].create()
		one, two := old.open(), current.open()
		old.join(one, id, member(1, "a"), true)
		current.join(two, id, member(2, "b"), true)
		old.awaitAlive(one, 1, 2)
		current.awaitAlive(two, 1, 2)

		s, err := current.connect(current.ctx, func() {})
		if err != nil {
			t.Fatal(err)
		}
		acl, _, err := s.(*zkSession).conn.GetACL(child(layout{root}.alive(id), 2))
		if err != nil || len(acl) != 1 || acl[0] != e.acl[0] {
			t.Errorf("the ACL is %v, %v; want %v", acl, err, e.acl)
		}
		s.close()
	}
}

func TestJoiningWaitsForTheSessionThatTheServerGrants(t *testing.T) {
	t.Parallel()
	const asked, granted = 200 * time.Millisecond, 3 * time.Second
	server := zktest.StartWith(t, "minSessionTimeout=3000\n")
	g := newRig(t, defaultRoot, newEnsemble([]string{server.Addr()}, asked).connect, asked)
	id, l := g.create(), new(link)
	g.join(g.openWith(l.over(g.connect), Options{}), id, member(1, "a"), true)
	l.reset(true)
	if l.session.lasts() != granted {
		t.Errorf("a session is taken to last %v", l.session.lasts())
	}
	g.join(g.open(), id, member(1, "b"), false)
}

type writerFunc func(line []byte)

func (f writerFunc) Write(line []byte) (int, error) {
	f(line)
	return len(line), nil
}

// onLog returns a logger that closes said once it has logged some text.
func onLog(text string, said chan struct{}) *slog.Logger {
	tell := sync.OnceFunc(func() { close(said) })
	return slog.New(slog.NewTextHandler(writerFunc(func(line []byte) {
		if strings.Contains(string(line), text) {
			tell()
		}
	}), nil))
}

// A server that comes back gives every session its full time again.
func TestJoiningWaitsAfreshAfterAnOutage(t *testing.T) {
	t.Parallel()
	const timeout = 2 * time.Second
	server := zktest.Start(t)
	g := newRig(t, defaultRoot, newEnsemble([]string{server.Addr()}, timeout).connect, timeout)
	id, l := g.create(), new(link)
	g.join(g.openWith(l.over(g.connect), Options{}), id, member(1, "a"), true)

	waiting, joined := make(chan struct{}), make(chan error, 1)
	r := g.openWith(g.connect, Options{Logger: onLog("waiting for an earlier registration", waiting)})
	go func() { // ends with g.ctx at the latest
		_, err := r.Join(g.ctx, id, member(1, "b"))
		joined <- err
	}()
	select {
	case <-waiting:
	case err := <-joined:
		t.Fatalf("it did not wait: %v", err)
	}
	server.Stop()
	l.reset(true)
	<-time.After(2 * timeout) // the outage outlasts the whole wait
	server.Restart()
	if err := <-joined; err != nil {
		t.Error(err)
	}
}
