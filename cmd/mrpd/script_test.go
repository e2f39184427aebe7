package main

import (
	"cmp"
	"errors"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/text/encoding/unicode"

	"github.com/mrpd/mrpd/node"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"mrpd": main}) }

// TestScripts runs each of testdata/script, with mrpd as a real process and a cluster of its own.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata/script",
		Setup: func(env *testscript.Env) error {
			file := strings.Replace(servicesFile, "rings:", "rings:\n  - {id: 1, acceptors: [1], storage: memory}", 1)
			dev, err := node.StartDev(t.Context(), node.DevConfig{Dir: t.TempDir(), File: tempFile(t, file)})
			if err != nil {
				return err
			}
			env.Defer(func() { _ = dev.Close() })
			env.Setenv("MRPD_ADDR", dev.ClientAddrs()[0])
			env.Setenv("MRPD_TIMEOUT", "1m")
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits, "bytes": writeBytes, "await": awaitLine},
	})
}

// exits STATUS ARG... runs mrpd, and checks its exit status.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	status := 0
	err := ts.Exec("mrpd", args[1:]...)
	if e, ok := errors.AsType[*exec.ExitError](err); ok {
		status, err = e.ExitCode(), nil
	}
	if ts.Check(err); strconv.Itoa(status) != args[0] {
		ts.Fatalf("exit status %d, want %s", status, args[0])
	}
}

// bytes FILE TEXT writes text that has Go's escapes.
func writeBytes(ts *testscript.TestScript, _ bool, args []string) {
	text, err := strconv.Unquote(`"` + strings.ReplaceAll(args[1], `"`, `\"`) + `"`)
	ts.Check(cmp.Or(err, os.WriteFile(ts.MkAbs(args[0]), []byte(text), 0o600)))
}

// await FILE waits until the file has a whole line.
func awaitLine(ts *testscript.TestScript, _ bool, args []string) {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if data, _ := os.ReadFile(ts.MkAbs(args[0])); strings.Contains(string(data), "\n") {
			return
		}
	}
	ts.Fatalf("%s has no line", args[0])
}

// Each way of saving each kind of input must read as the clean text does.
func TestFilesAsPeopleSaveThem(t *testing.T) {
	dev, err := node.StartDev(t.Context(), node.DevConfig{Dir: t.TempDir(), File: tempFile(t, servicesFile)})
	if err != nil {
		t.Fatal(err)
	}
	defer dev.Close()
	addr := " --addr " + dev.ClientAddrs()[0]
	crlf := func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") }
	utf16 := func(order unicode.Endianness) func(string) string {
		return func(s string) string {
			s, _ = unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(crlf(s))
			return s
		}
	}
	for name, save := range map[string]func(string) string{
		"BOM": func(s string) string { return "\ufeff" + s }, "CRLF": crlf,
		"UTF-16LE": utf16(unicode.LittleEndian), "UTF-16BE": utf16(unicode.BigEndian),
		"unended": func(s string) string { return strings.TrimSuffix(s, "\n") },
	} {
		t.Run(name, func(t *testing.T) {
			contains(t, expect(t, "config check "+tempFile(t, save("\n# é\nrings:\n\n  - {id: 7, acceptors: [4, 5]}\n")), "", 0), "valid: nodes 4,5")

			expect(t, "store import -"+addr, save("\n"+`{"key":"`+name+`/é","value":"😀"}`+"\n \n"+`{"key":"`+name+`/z","value":"a\r\n"}`+"\n"), 0)
			equal(t, expect(t, "store scan --prefix "+name+addr, "", 0), name+"/z\ta\r\n\n"+name+"/é\t😀\n")
			contains(t, expect(t, "store txn"+addr, save("\n{\"ops\":[\n\n"+`{"op":"read","key":"`+name+`/é"}`+"\n]}\n"), 0), `"value":"😀"`)

			const lines = "é\n\n 😀 \n"
			expect(t, "log append "+name+addr, save(lines), 0)
			equal(t, expect(t, "log tail "+name+addr, "", 0), lines)
			front(t)
			expect(t, "multicast 1", save(lines), 0)
			equal(t, expect(t, "deliver 1", "", 0), lines)

			// Values keep every byte.
			raw := save(lines)
			expect(t, "multicast 2 --raw", raw, 0)
			equal(t, expect(t, "deliver 2", "", 0), raw+"\n")
			expect(t, "log append --raw raw"+name+addr, raw, 0)
			equal(t, expect(t, "log read raw"+name+" 0"+addr, "", 0), raw)
			expect(t, "store put raw"+addr, raw, 0)
			equal(t, expect(t, "store read raw"+addr, "", 0), raw)
		})
	}
}
