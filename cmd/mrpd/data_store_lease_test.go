package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/mrpd/mrpd/node"
)

func startStore(t *testing.T) *node.Dev {
	dev, err := node.StartDev(t.Context(), node.DevConfig{Dir: t.TempDir(), File: tempFile(t, servicesFile)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { dev.Close() })
	t.Setenv("MRPD_ADDR", dev.ClientAddrs()[0])
	return dev
}

func TestLeaseCommands(t *testing.T) {
	startStore(t)
	id := strings.TrimSpace(expect(t, "store lease grant 1h", "", 0))
	contains(t, expect(t, "store put k1 v --json --lease "+id, "", 0), `"lease":"`+id+`"`)
	expect(t, "store insert k\xff v --lease "+id, "", 0)
	expect(t, "store insert k1 v --ttl 1h", "", 3, "already exists")
	if list := expect(t, "store lease list", "", 0); strings.Count(list, "\n") != 1 || !strings.HasPrefix(list, "lease "+id) {
		t.Errorf("a write that failed has left its lease:\n%s", list)
	}
	contains(t, expect(t, "store lease show "+id, "", 0), "of 1h0m0s\nk1\nk\xff\n")
	contains(t, expect(t, "store lease show --json "+id, "", 0), `{"lease":"`+id+`","ttl_ms":3600000,`, `"keys":["k1"],"keys_base64":["a/8="]`)
	_, kept, stop := background(t, "store lease keep "+id)
	line, _ := kept.ReadString('\n')
	if contains(t, line, id); stop() != 0 {
		t.Error("keep does not end quietly")
	}
	contains(t, expect(t, "store lease revoke --json "+id, "", 0), `{"revision":"`)
	for _, command := range []string{"read k1", "put k v --lease " + id, "lease keep " + id, "lease show " + id, "lease revoke " + id} {
		expect(t, "store "+command, "", 3)
	}
	for _, command := range []string{"lease grant 10", "lease grant 1ms", "lease show 0", "put k v --ttl 0s", "put k v --lease x", "put k v --ttl 1s --lease 1"} {
		expect(t, "store "+command, "", 2)
	}
	expect(t, "store put brief v --ttl 100ms", "", 0)
	for status := 0; status != 3; {
		status = run(t.Context(), []string{"store", "read", "brief"}, nil, io.Discard, io.Discard)
	}
}

// startLocked runs a script under a lock, and returns once that has printed a line. wait returns
// the rest of the output, which ends only when no process of the script is left.
func startLocked(t *testing.T, ttl, script string) (line string, wait func() (rest string, status int)) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close() })
	status := make(chan int)
	go func() {
		defer w.Close()
		status <- run(t.Context(), []string{"store", "lock", "job", "--ttl", ttl, "--", "sh", "-c", script}, strings.NewReader(""), w, w)
	}()
	out := bufio.NewReader(r)
	line, _ = out.ReadString('\n')
	return strings.TrimSpace(line), func() (string, int) {
		s := <-status
		rest, _ := io.ReadAll(out)
		return string(rest), s
	}
}

func TestLockCommand(t *testing.T) {
	dev := startStore(t)
	equal(t, expect(t, "store lock job -- echo $HOME;x --ttl", "", 0), "$HOME;x --ttl\n")
	equal(t, expect(t, "store lock job -- cat", "input", 0), "input")
	expect(t, "store lock job -- ./absent", "", 127, "absent")
	expect(t, "store lock job echo", "", 2, "then --")

	var fences [2]uint64
	for i := range fences {
		line, wait := startLocked(t, "1m", "echo $MRPD_FENCE; exit 2")
		_, err := fmt.Sscan(line, &fences[i])
		if rest, status := wait(); err != nil || rest != "" || status != 2 {
			t.Errorf("it printed %q and %q, and exited with %d", line, rest, status)
		}
	}
	if fences[1] <= fences[0] {
		t.Errorf("the fences are %d", fences)
	}

	line, wait := startLocked(t, "1m", `echo "{\"if\":[{\"key\":\"$MRPD_LOCK_KEY\",\"revision\":\"$MRPD_FENCE\"}],\"ops\":[{\"op\":\"add\",\"key\":\"n\",\"delta\":1}]}"; exec sleep 600`)
	expect(t, "store txn", line, 0)
	if err := syscall.Kill(os.Getpid(), syscall.SIGUSR1); err != nil {
		t.Fatal(err)
	}
	if _, status := wait(); status != 128+int(syscall.SIGUSR1) {
		t.Errorf("after a signal it exited with %d", status)
	}
	expect(t, "store txn", line, 3)

	_, wait = startLocked(t, "2s", "trap '' TERM; sleep 600 & echo started; wait")
	err := dev.Close()
	if rest, status := wait(); status != 1 || !strings.Contains(rest, "the lock is lost") {
		t.Error(errors.Join(err, fmt.Errorf("with the cluster gone it printed %q, and exited with %d", rest, status)))
	}
}
