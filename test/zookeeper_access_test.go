package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/test/harness"
)

func TestZooKeeperAccess(t *testing.T) {
	t.Parallel()
	const password = "c0rrect-h0rse"
	ctx, dir := within(t, patience), t.TempDir()
	ca := &secured{&scenario{trial: trial{t: t, ctx: ctx}}, dir}
	ca.makeCert("ca")
	ca.makeCert("node", "9") // ZooKeeper's
	ca.makeCert("client", "mrpd", "--role", "admin")
	server, own := pki.FilesIn(dir, "node-9"), pki.FilesIn(dir, "mrpd")
	zk, addr := zktest.StartTLS(t, server.Cert, server.Key, server.CA)
	secret := func(name, text string) []string {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
		return []string{"--zookeeper-auth-file", filepath.Join(dir, name)}
	}
	tls := []string{"--zookeeper", addr, "--zookeeper-tls-ca", own.CA, "--zookeeper-tls-cert", own.Cert, "--zookeeper-tls-key", own.Key}
	access := slices.Concat(tls, secret("right", "\ufeffmrpd:"+password+"\r\n"))
	cluster := func(args ...[]string) (string, error) {
		out, err := mrpd.Run(ctx, nil, append([]string{"cluster"}, slices.Concat(args...)...)...)
		if strings.Contains(fmt.Sprint(out, err), password) {
			t.Errorf("the password is in %q, %v", out, err)
		}
		return out, err
	}

	_, err := cluster([]string{"apply", filepath.Join(root, threeNodes)}, access)
	must(t, err)
	s := newScenario(t, zk, threeNodes, append(access, "--log-level", "debug")...)
	must(t, errors.Join(s.StartAll(), s.WaitReady(ctx)))
	zk.Restart() // the nodes must show their credential again
	killed := s.Node(3).Process
	must(t, killed.Kill())
	must(t, errors.Join(s.Node(3).Wipe(), s.Node(3).Start(), s.WaitSettled(ctx)))

	show := []string{"show", "--timeout", "3s"}
	for _, args := range [][]string{{"--zookeeper", zk.Addr()}, slices.Concat(tls, secret("wrong", "mrpd:x"+password))} {
		_, err = cluster(show, args)
		wantFailure(t, err, "credential")
	}
	if _, err = cluster(show, tls, secret("bare", password)); err == nil || !strings.Contains(err.Error(), "USER:PASSWORD") {
		t.Errorf("a file with no user gave %v", err)
	}
	cmd := harness.Command(ctx, string(mrpd), slices.Concat([]string{"cluster", "show"}, tls)...)
	cmd.Env = append(cmd.Env, "MRPD_ZOOKEEPER_AUTH=mrpd:"+password)
	out, err := harness.Output(cmd)
	must(t, err)
	wantText(t, out, "acceptors")
	for _, p := range []*harness.Process{s.Node(1).Process, s.Node(2).Process, s.Node(3).Process, killed} {
		if strings.Contains(p.Stdout()+p.Stderr(), password) {
			t.Errorf("the password is in the log of process %d", p.PID())
		}
	}
}
