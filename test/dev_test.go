package test

import (
	"cmp"
	"context"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/mrpd/mrpd/test/harness"
)

// A dev is `mrpd dev`, on ports and data that outlast a restart.
type dev struct {
	*harness.Process
	t     *testing.T
	ctx   context.Context
	dir   string
	ports *harness.Ports
}

// newDev prepares a dev, and starts nothing.
func newDev(t *testing.T) *dev {
	t.Helper()
	ports, err := harness.ReservePorts()
	must(t, err)
	t.Cleanup(ports.Release)
	return &dev{t: t, ctx: within(t, patience), dir: t.TempDir(), ports: ports}
}

func startDev(t *testing.T) *dev {
	t.Helper()
	d := newDev(t)
	d.start()
	return d
}

func (d *dev) data() string { return filepath.Join(d.dir, "data") }

func (d *dev) start() {
	d.t.Helper()
	p, err := mrpd.Start(d.dir, "dev", "--data", d.data(), "--port", fmt.Sprint(d.ports.First))
	must(d.t, err)
	d.Process = p
	d.t.Cleanup(func() {
		if d.t.Failed() {
			d.t.Log(p.Report())
		}
		_ = p.Kill() // the test may have ended it
	})
	awaitDev(d.ctx, d.t, p)
}

// awaitDev waits for `mrpd dev` to say that it is ready, and returns its client addresses.
func awaitDev(ctx context.Context, t testing.TB, p *harness.Process) (addrs string) {
	t.Helper()
	must(t, harness.Eventually(ctx, func() error {
		if p.Running() && p.Stdout() == "" {
			return fmt.Errorf("nothing is printed by %s", p.Report())
		}
		return nil
	}))
	if _, err := fmt.Sscanf(p.Stdout(), "ready: clients on %s", &addrs); err != nil {
		t.Fatalf("%q is printed by %s", p.Stdout(), p.Report())
	}
	return addrs
}

func (d *dev) addr(node int) string { return d.ports.Addr(node - 1) }

func (d *dev) run(node int, stdin string, args ...string) (string, error) {
	return mrpd.Run(d.ctx, strings.NewReader(stdin), append(args, "--addr", d.addr(node), "--timeout", "1m")...)
}

func (d *dev) output(node int, args ...string) string {
	d.t.Helper()
	out, err := d.run(node, "", args...)
	must(d.t, err)
	return out
}

func wantLines(t testing.TB, what, got, want string) {
	t.Helper()
	if got == want {
		return
	}
	g, w, i := strings.SplitAfter(got, "\n"), strings.SplitAfter(want, "\n"), 0
	for g[i] == w[i] { // only the last of each lacks a newline, so they differ in time
		i++
	}
	t.Fatalf("%s: line %d is %q, want %q (%d lines, want %d)", what, i+1, g[i], w[i], len(g)-1, len(w)-1)
}

// prose returns a text with empty lines, and lines repeated within it and in
// every other. It is several times what a pipe holds.
func prose(title string, paragraphs int) string {
	var text strings.Builder
	for i := range paragraphs {
		fmt.Fprintf(&text, "%s, § %d\n\n\t%s\nthe same again\nthe same again\n\n\n", title, i, strings.Repeat("word ", i%40))
	}
	return text.String()
}

func TestFilesPipedAtOnce(t *testing.T) {
	t.Parallel()
	d := startDev(t)
	texts := map[int]string{1: prose("First", 3000), 2: prose("Second", 2000), 3: prose("Third", 2500)}
	var pipes errgroup.Group
	for group, text := range texts {
		pipes.Go(func() error {
			_, err := d.run(group, text, "multicast", fmt.Sprint(group))
			return err
		})
	}
	must(t, pipes.Wait())

	// Node 3 gives the whole order. Each group's part of it must be its file, and
	// each subscription must print its own part.
	whole := d.output(3, "deliver", "1,2,3", "--json")
	part := func(groups ...int) string {
		var text strings.Builder
		for line := range strings.Lines(whole) {
			var m struct {
				Group int
				Data  string
			}
			must(t, json.Unmarshal([]byte(line), &m))
			if slices.Contains(groups, m.Group) {
				text.WriteString(m.Data + "\n")
			}
		}
		return text.String()
	}
	for group, text := range texts {
		wantLines(t, fmt.Sprint("group ", group), part(group), text)
	}
	deliver := func() {
		wantLines(t, "deliver 1,2", d.output(1, "deliver", "1,2"), part(1, 2))
		wantLines(t, "deliver 2,3", d.output(2, "deliver", "2,3"), part(2, 3))
		wantLines(t, "deliver 1,2,3", d.output(3, "deliver", "1,2,3"), part(1, 2, 3))
	}
	deliver()

	must(t, d.Kill())
	d.start()
	deliver()
	wantLines(t, "seqs and cursors", d.output(1, "deliver", "1,2,3", "--json"), whole)
	must(t, d.Terminate(d.ctx))
}

func TestBadInput(t *testing.T) {
	t.Parallel()
	const limit = 16 << 20
	d := startDev(t)
	refused := func(t *testing.T, stdin string, args []string, texts ...string) {
		t.Helper()
		_, err := d.run(1, stdin, args...)
		wantFailure(t, err, texts...)
	}
	var accepted string
	for name, try := range map[string]func(*testing.T){
		"MessageOverLimit": func(t *testing.T) {
			refused(t, strings.Repeat("x", limit+1), []string{"multicast", "1", "--raw"}, "limit", fmt.Sprint(limit))
			refused(t, strings.Repeat("x", limit+1)+"\n", []string{"multicast", "1"}, "line 1", "limit")
			largest := strings.Repeat("x", limit)
			_, err := d.run(1, largest, "multicast", "2", "--raw")
			must(t, err)
			if got, err := d.run(2, "", "deliver", "2"); err != nil || got != largest+"\n" {
				t.Fatalf("a message at the limit came back as %d bytes: %v", len(got), err)
			}
		},
		"UnknownGroup": func(t *testing.T) {
			refused(t, "", []string{"multicast", "99", "hello"}, "unknown group 99")
			refused(t, "", []string{"deliver", "1,99"}, "unknown group 99")
		},
		"BadCursor": func(t *testing.T) {
			refused(t, "", []string{"deliver", "1", "--from", "nonsense"}, "bad cursor")
		},
		"MalformedFrame": func(t *testing.T) {
			const cutShort = "\x80\x01\x00\x01\x00\x00\x00\x13Multicast:multicast\x00\x00\x00\x01\x0c\x00"
			frame := append(binary.BigEndian.AppendUint32(nil, uint32(len(cutShort))), cutShort...)
			wantText(t, exchange(d.ctx, t, d.addr(1), frame), "malformed request")
			wantText(t, exchange(d.ctx, t, d.addr(1), []byte("hello\n")), "speaks Thrift")
		},
		"PortInUse": func(t *testing.T) {
			_, err := mrpd.Run(d.ctx, nil, "dev", "--data", t.TempDir(), "--port", fmt.Sprint(d.ports.First))
			wantFailure(t, err, d.addr(1), "already in use")
		},
		"WrongClusterFile": func(t *testing.T) {
			file := writeFile(t, "rings:\n  - {id: 1, voters: [1]}\n")
			for _, args := range [][]string{{"config", "check", file}, {"dev", "--port", "0", "--data", t.TempDir(), "--config", file}} {
				_, err := mrpd.Run(d.ctx, nil, args...)
				wantFailure(t, err, file+":2", `unknown key "voters"`)
			}
		},
	} {
		t.Run(name, try)
		// The node still serves, and nothing that it refused got in.
		d.output(1, "multicast", "1", name)
		accepted += name + "\n"
		wantLines(t, "after "+name, d.output(1, "deliver", "1"), accepted)
	}
}

// exchange sends a request, and returns the first bytes that come back.
func exchange(ctx context.Context, t *testing.T, addr string, request []byte) string {
	t.Helper()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	must(t, err)
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	_, err = conn.Write(request)
	must(t, err)
	reply := make([]byte, 4096)
	n, err := io.ReadAtLeast(conn, reply, 16)
	must(t, err)
	return string(reply[:n])
}

// runPython runs a script with code generated from the IDL, and returns its output.
func runPython(ctx context.Context, t *testing.T, script ...string) string {
	t.Helper()
	generated := t.TempDir()
	for _, name := range []string{"mrpd", "uringpaxos"} {
		idl, err := mrpd.Run(ctx, nil, "idl", name)
		must(t, err)
		file := filepath.Join(generated, name+".thrift")
		must(t, os.WriteFile(file, []byte(idl), 0o600))
		_, err = harness.Output(harness.Command(ctx, "thrift", "--gen", "py", "-out", generated, file))
		must(t, err)
	}
	// Debian's own Python is the one that sees python3-thrift.
	python := harness.Command(ctx, cmp.Or(os.Getenv("PYTHON"), "/usr/bin/python3"), script...)
	python.Env = append(python.Env, "PYTHONPATH="+generated+":"+filepath.Join(root, "examples/python"), "PYTHONDONTWRITEBYTECODE=1")
	out, err := harness.Output(python)
	must(t, err)
	return out
}

func TestPythonClient(t *testing.T) {
	t.Parallel()
	d := startDev(t)
	runPython(d.ctx, t, "testdata/client.py", d.addr(1), d.addr(2))
	wantLines(t, "group 1", d.output(3, "deliver", "1"), "first\n\n\x00\xff\nproposed\nqueued\n")
	wantLines(t, "group 2", d.output(3, "deliver", "2"), "second\n")
}
