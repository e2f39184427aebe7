package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/node"
)

const everythingFile = `
rings:
  - {id: 1, acceptors: [1], storage: memory}
  - {id: 2, acceptors: [1], storage: memory}
  - {id: 3, acceptors: [1], storage: memory}
store: {partitions: [{ring: 2, replicas: [1]}]}
log: {partitions: [{ring: 3, replicas: [1]}]}
`

// lone starts a cluster of one node, and returns its address and its id.
func lone(t *testing.T) (addr, id string) {
	dev, err := node.StartDev(t.Context(), node.DevConfig{Dir: t.TempDir(), File: tempFile(t, everythingFile)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { dev.Close() })
	addr = dev.ClientAddrs()[0]
	var status client.Status
	if err := json.Unmarshal([]byte(expect(t, "status --json --addr "+addr, "", 0)), &status); err != nil {
		t.Fatal(err)
	}
	return addr, status.ClusterID
}

// Each command is under way when its address comes to lead to another cluster.
func TestCommandsStayInTheirCluster(t *testing.T) {
	ours, ourID := lone(t)
	theirs, theirID := lone(t)
	t.Setenv("MRPD_ADDR", ours)
	expect(t, "multicast 1 first", "", 0)
	expect(t, "log append events first", "", 0)
	for i := range 6 { // several pages of an export, and of a backup
		expect(t, fmt.Sprint("store put large", i), strings.Repeat("x", 1<<20), 0)
	}
	succeeds := func(line string) func() bool {
		return func() bool { return run(t.Context(), strings.Fields(line), nil, io.Discard, io.Discard) == exitDone }
	}
	for _, c := range []struct {
		line, input string
		begun       func() bool // if its first output comes only at the end
	}{
		{line: "deliver 1 --follow"},
		{line: "multicast 1", input: "message\n"},
		{line: "log tail events --follow"},
		{line: "log append events", input: "entry\n"},
		{line: "store export"},
		{line: "store import -", input: `{"key":"imported","value":""}` + "\n", begun: succeeds("store read imported")},
		{line: "backup -"},
		{line: "verify --duration 1h --progress"},
		{line: "bench append --duration 1h --clients 1 --size 1", begun: succeeds("log read bench/0 0")},
	} {
		t.Run(c.line, func(t *testing.T) {
			seed := servertest.NewProxy(t, ours)
			stdin, input := io.Pipe()
			output, stdout := io.Pipe()
			defer input.Close()
			var stderr strings.Builder
			status := make(chan int, 1)
			go func() {
				status <- run(t.Context(), strings.Fields(c.line+" --addr "+seed.Addr), stdin, stdout, &stderr)
				stdin.Close()
				stdout.Close()
			}()
			feed := func() {
				if c.input != "" {
					_, _ = io.WriteString(input, c.input) // it fails only if the command has, which its status shows
				}
			}
			feed()
			if c.begun != nil {
				servertest.Eventually(t, "the command has begun", c.begun)
			} else if _, err := output.Read(make([]byte, 1)); err != nil {
				t.Fatal(err, <-status, stderr.String())
			}
			seed.Redirect(theirs)
			go feed()
			_, _ = io.Copy(io.Discard, output)
			equal(t, fmt.Sprint(<-status), fmt.Sprint(exitFailed))
			contains(t, stderr.String(), ourID, theirID)
		})
	}
	t.Setenv("MRPD_ADDR", theirs)
	equal(t, expect(t, "deliver 1", "", 0)+expect(t, "store scan", "", 0)+expect(t, "log tail events", "", 0), "")
}
