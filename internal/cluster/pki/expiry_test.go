package pki

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

const day = 24 * time.Hour

func dueNames(all []Expiry) (names []string) {
	for _, e := range all {
		if e.IsDue(time.Now()) {
			names = append(names, string(e.Kind))
		}
	}
	return names
}

func TestACertificateIsDueBeforeItExpires(t *testing.T) {
	for _, c := range []struct {
		ca, own, notice time.Duration
		kind            Kind
		file            string
	}{
		{3650 * day, 365 * day, 30 * day, Own, "node-1.crt"},
		{3650 * day, 7 * day, 2 * day, Own, "node-1.crt"}, // with the day by which it is backdated, it has eight
		{200 * day, 365 * day, 30 * day, Authority, "ca.crt"},
	} {
		synctest.Test(t, func(t *testing.T) {
			dir := t.TempDir()
			must(NewCA(dir, c.ca))(t)
			node := load(t, must(Issue(dir, NodeIdentity(1), nil, c.own))(t))
			time.Sleep(min(c.ca, c.own) - c.notice - time.Second)
			if due := dueNames(node.Expiries()); due != nil {
				t.Errorf("%+v: %v is due early", c, due)
			}
			time.Sleep(time.Second)
			if due := dueNames(node.Expiries()); !slices.Equal(due, []string{string(c.kind)}) || node.Lapsed() != nil {
				t.Errorf("%+v: %v are due, and the error is %v", c, due, node.Lapsed())
			}
			time.Sleep(c.notice + time.Second)
			if err := node.Lapsed(); err == nil || !strings.Contains(err.Error(), c.file+") expired at") {
				t.Errorf("%+v: after it has expired, the error is %v", c, err)
			}
			if _, err := Load(node.files, nil); err == nil || !strings.Contains(err.Error(), fmt.Sprintf("%q", node.current.limit.Name)) {
				t.Errorf("%+v: a node that starts with it gets %v", c, err)
			}
		})
	}
}

func TestAnIntermediateIsWatched(t *testing.T) {
	dir, below := t.TempDir(), t.TempDir()
	root := must(create(FilesIn(dir, caName), nil, 365*day, &x509.Certificate{IsCA: true, KeyUsage: x509.KeyUsageCertSign}))(t)
	pair := must(tls.LoadX509KeyPair(root.Cert, root.Key))(t)
	template := &x509.Certificate{IsCA: true, KeyUsage: x509.KeyUsageCertSign}
	template.Subject.CommonName = "intermediate"
	middle := must(create(FilesIn(below, caName), &pair, time.Hour, template))(t)
	files := must(Issue(below, NodeIdentity(1), nil, 365*day))(t)
	overwrite(t, files.Cert, files.Cert, middle.Cert)
	files.CA = root.Cert
	node := load(t, files)
	node.Saw(t.Context(), shown(t, files))
	seen, _ := node.OfNode(1)
	if due := dueNames(node.Expiries()); len(due) != 1 || node.current.limit.Name != "intermediate" || seen.Name != "intermediate" {
		t.Errorf("%v are due, the limit is %+v, and a peer sees %+v", due, node.current.limit, seen)
	}
}

func TestAReissuedCAIsNotDue(t *testing.T) {
	dir := newCA(t)
	files := FilesIn(dir, caName)
	old := must(os.ReadFile(files.Cert))(t)
	renew(t, dir, files, func(cert *x509.Certificate) { cert.NotAfter = time.Now().Add(365 * day) })
	if all := ExpiriesIn(append(old, must(os.ReadFile(files.Cert))(t)...), Authority, ""); len(all) != 1 || dueNames(all) != nil {
		t.Errorf("got %+v", all)
	}
}

// shown returns the state of a connection whose other end holds files.
func shown(t *testing.T, files Files) (state tls.ConnectionState) {
	for _, der := range must(tls.LoadX509KeyPair(files.Cert, files.Key))(t).Certificate {
		state.PeerCertificates = append(state.PeerCertificates, must(x509.ParseCertificate(der))(t))
	}
	return state
}

func TestAClientStaysInViewUntilItRenewsOrLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		must(NewCA(dir, 3650*day))(t)
		node := load(t, must(Issue(dir, NodeIdentity(1), nil, 3650*day))(t))
		files := must(Issue(dir, Identity{ReadOnly, "reader"}, nil, 365*day))(t)
		want := func(when string, clients, due int) {
			t.Helper()
			if all := node.Clients(); len(all) != clients || len(dueNames(all)) != due {
				t.Errorf("%s: %+v", when, all)
			}
		}
		connected, leave := context.WithCancel(t.Context())
		node.Saw(connected, shown(t, files))
		want("at first", 1, 0)
		time.Sleep(340 * day)
		want("on the same connection, months later", 1, 1)
		renew(t, dir, files, func(cert *x509.Certificate) { cert.NotAfter = time.Now().Add(365 * day) })
		node.Saw(connected, shown(t, files))
		want("after a renewal", 1, 0)
		leave()
		time.Sleep(clientMemory)
		want("soon after it left", 1, 0)
		time.Sleep(time.Second)
		want("later", 0, 0)
	})
}

func TestTheClientsInViewAreThoseDueFirst(t *testing.T) {
	node := load(t, issue(t, newCA(t), NodeIdentity(1)))
	now := time.Now()
	for i := range 3 * maxClientsSeen {
		left := time.Duration(1+i*7%(3*maxClientsSeen)) * day
		node.sightings.note(t.Context(), Identity{ReadOnly, fmt.Sprint(i)}, &x509.Certificate{NotBefore: now.Add(-365 * day), NotAfter: now.Add(left)})
	}
	all := node.Clients()
	if len(all) != maxClientsSeen || slices.ContainsFunc(all, func(e Expiry) bool { return e.End.After(now.Add(maxClientsSeen * day)) }) {
		t.Errorf("%d are in view: %+v", len(all), all)
	}
}
