package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/node"
)

// devOf starts a cluster from the text of its file, for the commands of one test.
func devOf(t *testing.T, cluster string) *node.Dev {
	t.Helper()
	file := filepath.Join(t.TempDir(), "cluster.yaml")
	if err := os.WriteFile(file, []byte(cluster), 0o600); err != nil {
		t.Fatal(err)
	}
	dev, err := node.StartDev(t.Context(), node.DevConfig{Dir: t.TempDir(), File: file})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = dev.Close() })
	t.Setenv("MRPD_ADDR", dev.ClientAddrs()[0])
	return dev
}

func TestExecAcknowledgesOnlyWhatSucceeds(t *testing.T) {
	devOf(t, "rings: [{id: 1, acceptors: [1], name: orders}]")
	t.Chdir(t.TempDir())
	script := "echo $MRPD_MESSAGE_GROUP:$MRPD_MESSAGE_SEQ\ntest -e pass$MRPD_MESSAGE_SEQ && cat\n"
	if err := os.WriteFile("handle", []byte(script), 0o700); err != nil {
		t.Fatal(err)
	}
	pass := func(seq string) {
		if err := os.WriteFile("pass"+seq, nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	const odd = "$(echo no); `echo no` \x00\xff\n"
	expect(t, "multicast orders --raw", odd, exitDone)
	expect(t, "multicast orders two", "", exitDone)

	const consume = "deliver orders --name s --exec ./handle"
	equal(t, expect(t, consume, "", exitFailed, "message 1 of group 1", "not acknowledged"), "1:1\n")
	contains(t, expect(t, "subscriber show s --json", "", exitDone), `{"name":"s","groups":[1],`, `"backlog":2,`)
	pass("1")
	equal(t, expect(t, consume, "", exitFailed, "message 2 of group 1"), "1:1\n"+odd+"1:2\n")
	pass("2")
	equal(t, expect(t, "deliver --name s --exec ./handle", "", exitDone), "1:2\ntwo")
	equal(t, expect(t, consume, "", exitDone), "")
	expect(t, "deliver orders --name s --exec=", "", exitUsage, "empty")
}

func TestStartingPlacesAndRewinds(t *testing.T) {
	devOf(t, "rings: [{id: 1, acceptors: [1], name: orders}, {id: 2, acceptors: [1], retention: {size: 1KiB}}]")
	expect(t, "multicast orders", "a\nb\nc\n", exitDone)
	equal(t, expect(t, "deliver orders,1 --raw", "", exitDone), "abc")
	equal(t, expect(t, "deliver 1 --seq 2", "", exitDone), "b\nc\n")
	equal(t, expect(t, "deliver 1,2 --since 1h", "", exitDone), "a\nb\nc\n")
	equal(t, expect(t, "deliver 1 --from now --name new", "", exitDone), "")
	expect(t, "deliver 1,2 --seq 2", "", exitUsage, "one group")
	expect(t, "deliver 1 --seq 2 --from now", "", exitUsage, "only one")
	expect(t, "deliver order", "", exitUsage, "the names are orders")

	equal(t, expect(t, "deliver 1 --name s --count 1", "", exitDone), "a\n")
	expect(t, "deliver 1 --name s --from now", "", exitFailed, "pass over 2 messages", "subscriber rewind")
	contains(t, expect(t, "subscriber list --json", "", exitDone), `{"name":"new",`, `"backlog":0,`, `{"name":"s",`, `"backlog":2,`)
	contains(t, expect(t, "status --check", "", exitDone), "BACKLOG", "orders")
	contains(t, expect(t, "subscriber rewind new --seq 3 --json", "", exitDone), `"backlog":1,`)
	_, cursor, _ := strings.Cut(expect(t, "subscriber show new --json", "", exitDone), `"cursor":"`)
	cursor, _, _ = strings.Cut(cursor, `"`)
	equal(t, expect(t, "deliver 1 --name s --from "+cursor, "", exitDone, "passes over 1 message that"), "c\n")
	expect(t, "subscriber rewind s", "", exitDone)
	equal(t, expect(t, "deliver --name s", "", exitDone), "a\nb\nc\n")
	expect(t, "subscriber rewind nobody", "", exitNotFound, "no subscriber")

	expect(t, "deliver 2 --name slow", "", exitDone)
	expect(t, "multicast 2 unread", "", exitDone)
	expect(t, "multicast 2 --raw", strings.Repeat("x", 1<<10), exitDone)
	expect(t, "status --check", "", exitFailed, `unread by subscriber "slow"`)
}

func TestLogListAndLast(t *testing.T) {
	dev := devOf(t, `
rings: [{id: 1, acceptors: [1]}, {id: 2, acceptors: [1]}]
log: {partitions: [{ring: 1, replicas: [1], logs: [b]}, {ring: 2, replicas: [1], logs: [a]}]}`)
	equal(t, expect(t, "log list", "", exitDone), "")
	expect(t, "log append a", "1\n2\n3\n", exitDone)
	expect(t, "log append b", "text\n\x89PNG\r\n", exitDone, "line 2 is not text", "--raw")
	expect(t, "log trim a 1", "", exitDone)
	equal(t, expect(t, "log list --json", "", exitDone), `{"log":"a","first":1,"end":3}`+"\n"+`{"log":"b","first":0,"end":2}`+"\n")
	for n, want := range map[string]string{"0": "", "1": "3\n", "9": "2\n3\n"} {
		equal(t, expect(t, "log tail a -n "+n, "", exitDone), want)
	}

	// The hints come through a node's own client, and name only what the cluster has.
	hints, err := devHints(t.Context(), dev)
	if err != nil || strings.Count(hints, "\n") != 3 {
		t.Fatalf("hints %q, %v", hints, err)
	}
	for hint := range strings.Lines(hints) {
		expect(t, strings.TrimPrefix(hint, "  mrpd "), "", exitDone)
	}
}
