package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/front/server/servertest"
	"github.com/mrpd/mrpd/internal/group"
)

// front serves groups in memory, and points the commands at them.
func front(t *testing.T) *servertest.Groups {
	g := servertest.NewGroups()
	g.Cluster.Limits.Message = 1024
	_, addr := servertest.Start(t, g.Config())
	t.Setenv("MRPD_ADDR", addr)
	return g
}

// expect runs a command line, checks its exit status and that its standard error
// has each of complaints, and returns its standard output.
func expect(t *testing.T, line, stdin string, status int, complaints ...string) string {
	t.Helper()
	var stdout, stderr strings.Builder
	got := run(t.Context(), append([]string{}, strings.Fields(line)...), strings.NewReader(stdin), &stdout, &stderr)
	if got != status || slices.ContainsFunc(complaints, func(s string) bool { return !strings.Contains(stderr.String(), s) }) {
		t.Fatalf("mrpd %s: status %d, stderr %q; want %d with %q", line, got, stderr.String(), status, complaints)
	}
	return causalPosition.ReplaceAllString(stdout.String(), "")
}

// causalPosition differs from run to run, so expect leaves it out. The script after.txtar checks it.
var causalPosition = regexp.MustCompile(`,"causal_position":"\w+"`)

func equal(t *testing.T, got, want string) {
	t.Helper()
	if got != want {
		t.Fatalf("got %.500q, want %.500q", got, want)
	}
}

func contains(t *testing.T, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Errorf("%q is missing from:\n%s", part, got)
		}
	}
}

func TestMulticastAndDeliver(t *testing.T) {
	g := front(t)
	equal(t, expect(t, "deliver 1 --name early", "", 0), "")
	equal(t, expect(t, "multicast 1 <a&b>", "", 0), "group 1 seq 1\n")
	equal(t, expect(t, "multicast 2 --json", "\ufeffx\r\n\r\ny", 0), `{"group":2,"seq":1}
{"group":2,"seq":2}
{"group":2,"seq":3}
`)
	expect(t, "multicast 1 --raw", "\xff\x1b\r\n", 0)
	equal(t, expect(t, "deliver 1,2", "", 0), "<a&b>\nx\n\ny\n\xff\x1b\r\n\n")
	equal(t, expect(t, "deliver 1 --json", "", 0), `{"group":1,"seq":1,"cursor":"c1","data":"<a&b>"}
{"group":1,"seq":2,"cursor":"c5","data_base64":"/xsNCg=="}
`)
	equal(t, expect(t, "deliver 2 --json --from c2 --count 1", "", 0), `{"group":2,"seq":2,"cursor":"c3","data":""}`+"\n")
	for _, want := range []string{"x\n\n", "y\n", ""} {
		equal(t, expect(t, "deliver 2 --name s --count 2", "", 0), want)
	}
	g.Trim(2)
	expect(t, "deliver 1,2 --from c1", "", 1, "trimmed", "--from c2")
	expect(t, "deliver 1 --name early", "", 1, "trimmed")
}

func TestLongPipeKeepsItsOrder(t *testing.T) {
	front(t)
	var text strings.Builder
	for i := range 2 * linesAhead {
		fmt.Fprintln(&text, i)
	}
	if n := strings.Count(expect(t, "multicast 3", text.String(), 0), "\n"); n != 2*linesAhead {
		t.Fatalf("%d acknowledgements", n)
	}
	equal(t, expect(t, "deliver 3", "", 0), text.String())
}

func TestBadInputSaysWhatWasSent(t *testing.T) {
	g := front(t)
	long := strings.Repeat("x", 1025)
	expect(t, "multicast 1", "a\nb\n"+long+"\nc\n", 1, "line 3", "Sent: lines 1 to 2. Not sent: from line 3 on.")
	expect(t, "multicast 1 --raw", long, 1, "limit of 1024 bytes", "nothing was sent")
	expect(t, "multicast 1 "+long, "", 1, "limit of 1024 bytes")
	expect(t, "multicast 9", "a\nb\n", 1, "line 1: unknown group 9", "No line was sent.")
	g.Intercept(func(group.Multicast, func() group.Result) (group.Pending, error) {
		return nil, fault.New(fault.ErrOutcomeUnknown, "ring 1 has no \x1bmajority")
	})
	expect(t, "multicast 1 --timeout 2s", "d\n", 1, `ring 1 has no \x1bmajority`, "Possibly sent: line 1.")
	equal(t, strings.Join(g.Log(), ","), "a,b")
}

// background runs a command on pipes. stop interrupts it and returns its status.
func background(t *testing.T, line string) (stdin io.Writer, stdout *bufio.Reader, stop func() int) {
	inR, inW := io.Pipe()
	outR, outW := io.Pipe()
	t.Cleanup(func() { inW.Close(); outR.Close() })
	ctx, cancel := context.WithCancel(t.Context())
	status := make(chan int, 1)
	go func() {
		status <- run(ctx, strings.Fields(line), inR, outW, io.Discard)
		outW.Close()
	}()
	return inW, bufio.NewReader(outR), func() int { cancel(); return <-status }
}

func TestInteractivePipes(t *testing.T) {
	front(t)
	typed, acks, stopSender := background(t, "multicast 1")
	_, delivered, stopFollower := background(t, "deliver 1 --follow --name s")
	for i := 1; i <= 3; i++ {
		fmt.Fprintln(typed, "line", i)
		got, _ := acks.ReadString('\n')
		equal(t, got, fmt.Sprintln("group 1 seq", i))
		got, _ = delivered.ReadString('\n')
		equal(t, got, fmt.Sprintln("line", i))
	}
	if sender, follower := stopSender(), stopFollower(); sender != exitFailed || follower != exitDone {
		t.Fatalf("statuses after an interrupt: %d and %d", sender, follower)
	}
	equal(t, expect(t, "deliver 1 --name s", "", 0), "")
}

type brokenWriter struct{ error }

func (w brokenWriter) Write([]byte) (int, error) { return 0, w.error }

func TestBrokenOutput(t *testing.T) {
	front(t)
	for _, c := range []struct {
		line   string
		err    error
		status int
	}{
		{"multicast 1", syscall.EPIPE, exitDone},
		{"deliver 1 --name s", syscall.EPIPE, exitDone},
		{"deliver 1 --name s", syscall.ENOSPC, exitFailed},
	} {
		if got := run(t.Context(), strings.Fields(c.line), strings.NewReader("a\nb\n"), brokenWriter{c.err}, io.Discard); got != c.status {
			t.Errorf("%s with %v: status %d", c.line, c.err, got)
		}
	}
	equal(t, expect(t, "deliver 1 --name s", "", 0), "a\nb\n")
}

func TestStatusOutput(t *testing.T) {
	front(t)
	contains(t, expect(t, "status", "", 0), "cannot decide, node 2 down", "! ring 1: no majority", "waiting for ring 1", `bill\x1bing`, "not on this node")
	got := expect(t, "status --json", "", 0)
	contains(t, got, `"rings":[{"id":1,`, `"coordinator":1`, `"message_limit":1024`)
	if strings.Contains(got, "null") {
		t.Errorf("an empty list is null in %s", got)
	}
}

func TestBenchCountsAcknowledgedRequests(t *testing.T) {
	g := front(t)
	var result struct {
		Rate        float64 `json:"ops_per_sec"`
		Ops, Errors int
	}
	if err := json.Unmarshal([]byte(expect(t, "bench multicast --size 64 --clients 4 --duration 500ms --group 1,2 --json", "", 0)), &result); err != nil {
		t.Fatal(err)
	}
	if log := g.Log(); result.Ops != len(log) || result.Errors != 0 || result.Rate <= 0 || len(log[0]) != 64 {
		t.Fatalf("%+v, with %d messages", result, len(log))
	}
	expect(t, "bench multicast --group 9 --duration 1h", "", 1, "unknown group 9")
}

func TestOfflineCommands(t *testing.T) {
	contains(t, expect(t, "version", "", 0), "mrpd "+base.Version())
	contains(t, expect(t, "idl", "", 0), "service Multicast")
	contains(t, expect(t, "idl uringpaxos", "", 0), "nb_propose")
	path := filepath.Join(t.TempDir(), "cluster.yaml")
	expect(t, "config check "+path, "", 1, "cluster.yaml")
	for text, status := range map[string]int{"rings:\n  - {id: 1, acceptors: [1, 2, 3], learners: [1]}\n": 0, "ringz: 1\n": 1} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if status == 0 {
			contains(t, expect(t, "config check "+path, "", 0), "is valid", "1,2,3")
		} else {
			expect(t, "config check "+path, "", 1, "cluster.yaml:1")
		}
	}
}

func TestPrintable(t *testing.T) {
	equal(t, printable("é\t\"\\\x1b[2J\r\n\x7f\u009b\xff\u202e\ufffd"), "é\t\"\\"+`\x1b[2J\r\n\x7f\u009b\xff\u202e`+"\ufffd")
}
