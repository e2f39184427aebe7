package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/test/harness"
)

// settingsIn returns the values of a key in a file of packaging/.
func settingsIn(t *testing.T, file, key string) (values []string) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(root, "packaging", file))
	must(t, err)
	for _, m := range regexp.MustCompile(`(?m)^`+key+`(.*)$`).FindAllStringSubmatch(string(text), -1) {
		values = append(values, m[1])
	}
	return values
}

// The unit's command runs with the unit's environment, but without systemd.
func TestSystemdUnit(t *testing.T) {
	t.Parallel()
	s := newScenario(t, zktest.Start(t), alone)
	s.apply()
	n, unit := s.Node(1), func(key string) []string { return settingsIn(t, "mrpd.service", key+"=") }
	start := func() *harness.Process {
		args := slices.Concat([]string{"--core=0", "env", "-i"}, unit("Environment"))
		for _, setting := range settingsIn(t, "mrpd.env", "MRPD_") {
			args = append(args, "MRPD_"+setting)
		}
		args = append(args, "MRPD_ID=1", "MRPD_ZOOKEEPER="+s.ZooKeeper(), "MRPD_DATA="+n.Dir,
			"MRPD_PEER_ADDR="+n.PeerAddr, "MRPD_CLIENT_ADDR="+n.ClientAddr, "MRPD_HTTP_ADDR="+n.HTTPAddr, string(mrpd))
		p, err := harness.Binary("prlimit").Start(t.TempDir(), append(args, strings.Fields(unit("ExecStart")[0])[1:]...)...)
		must(t, err)
		t.Cleanup(func() { _ = p.Kill() }) // it has exited, unless the test failed
		if err := s.WaitReady(s.ctx); err != nil {
			t.Fatal(err, p.Report())
		}
		return p
	}

	// Go ends a program on this signal as it does on a panic.
	p := start()
	s.cli("", "multicast", "1", "kept", "--addr", n.ClientAddr)
	must(t, syscall.Kill(p.PID(), syscall.SIGABRT))
	crash, ok := errors.AsType[*harness.CommandError](p.Wait(s.ctx))
	if !ok {
		t.Fatalf("the node did not crash: %s", p.Report())
	}
	if slices.Contains(unit("RestartPreventExitStatus"), fmt.Sprint(crash.Status)) {
		t.Errorf("a crash ends the node with status %d, after which the unit does not restart it", crash.Status)
	}

	p = start()
	wantLines(t, "deliveries", s.cli("", "deliver", "1", "--addr", n.ClientAddr), "kept\n")
	must(t, p.Terminate(s.ctx))
}
