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
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/mrpd/mrpd/node"
)

const servicesFile = `
rings:
  - {id: 10, acceptors: [1], storage: memory}
  - {id: 11, acceptors: [1], storage: memory}
  - {id: 12, acceptors: [1], storage: memory}
  - {id: 21, acceptors: [1], storage: memory}
store: {shared_ring: 10, quota: 4MiB, partitions: [{ring: 11, replicas: [1]}, {ring: 12, replicas: [1]}]}
log: {partitions: [{ring: 21, replicas: [1]}]}
limits: {message: 64KiB}
`

func tempFile(t *testing.T, content string) string {
	name := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

// addedFields are those that the first release did not print.
var addedFields = regexp.MustCompile(`,"(revision|create_revision|causal_position)":"[^"]+"`)

func asReleased(out string) string { return addedFields.ReplaceAllString(out, "") }

// startServices starts an empty cluster of servicesFile, at which the commands then point.
func startServices(t *testing.T) {
	dev, err := node.StartDev(t.Context(), node.DevConfig{Dir: t.TempDir(), File: tempFile(t, servicesFile)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = dev.Close() })
	t.Setenv("MRPD_ADDR", dev.ClientAddrs()[0])
}

// The cases share a store, so one that deletes a key may raise the first version of another's.
func TestServiceCommands(t *testing.T) {
	startServices(t)
	t.Run("keys", testStoreKeys)
	t.Run("txn", testStoreTxn)
	t.Run("import", testStoreImport)
	t.Run("revisions", testStoreRevisions)
	t.Run("snapshot", testExportIsOneSnapshot)
	t.Run("guarded txn", testGuardedTxn)
	t.Run("all or nothing", testAllOrNothingMakesNoMoney)
	t.Run("twins", testNewFlagsIgnoreOldTwins)
	t.Run("log", testLogCommands)
	t.Run("bench", func(t *testing.T) {
		for _, kind := range []string{"put --keys 20", "get --keys 20", "append"} {
			out := expect(t, "bench "+kind+" --size 10 --clients 4 --duration 200ms --json", "", 0)
			if contains(t, out, `"errors":0`); strings.Contains(out, `"ops":0`) {
				t.Error(out)
			}
		}
		expect(t, "bench get --keys 0", "", 2, "--keys")
	})
	t.Run("status", func(t *testing.T) {
		contains(t, expect(t, "status", "", 0), "store/1", "log/0", "serving")
		contains(t, expect(t, "status --json", "", 0), `"service":"store"`, `"checkpoint_hash"`, `"voters":[1]`)
	})
	t.Run("quota", func(t *testing.T) {
		var lines strings.Builder
		for i := range 200 {
			fmt.Fprintf(&lines, `{"key":"big%d","value":"%s"}`+"\n", i, strings.Repeat("x", 60_000))
		}
		expect(t, "store import -", lines.String(), 1, "quota", "Written: lines 1 to ", "Not written: from line ")
	})
}

func testStoreKeys(t *testing.T) {
	expect(t, "store read a", "", 3, `key "a" is not found`)
	expect(t, "store update a 1", "", 3)
	equal(t, expect(t, "store insert a 1 --reply udp", "", 0), "version 1\n")
	expect(t, "store insert a 1", "", 3, "already exists")
	expect(t, "store put a 2 --if-version 0", "", 3, "at version 1")
	equal(t, asReleased(expect(t, "store update a <2> --if-version 1 --json --reply thrift", "", 0)), `{"version":2}`+"\n")
	expect(t, "store put b", "\xff\r\n", 0)
	expect(t, "store put c", "", 0)
	equal(t, expect(t, "store read b", "", 0), "\xff\r\n")
	equal(t, asReleased(expect(t, "store scan --json", "", 0)), `{"key":"a","value":"<2>","version":2}
{"key":"b","value_base64":"/w0K","version":1}
{"key":"c","value":"","version":1}
`)
	equal(t, expect(t, "store scan --limit 1", "", 0), "a\t<2>\n")
	equal(t, expect(t, "store scan c c", "", 0), "c\t\n")
	expect(t, "store delete c", "", 0)
	expect(t, "store delete c", "", 3)
	expect(t, "store put c", strings.Repeat("x", 64<<10+1), 1, "limit", "nothing was sent")
	expect(t, "store put c 1 --reply pigeon", "", 2, "--reply")
}

func testStoreTxn(t *testing.T) {
	equal(t, asReleased(expect(t, "store txn", `{"ops":[{"op":"add","key":"x","delta":-5},{"op":"put","key":"y","value":"1"},{"op":"read","key":"z"}]}`, 0)),
		`{"key":"x","value":"-5","version":1}
{"key":"y","version":1}
{"key":"z","version":0,"error":"not found"}
`)
	expect(t, "store txn", `{"if":[{"key":"x","exists":true},{"key":"x","value":"0"}],"ops":[{"op":"delete","key":"x"}]}`, 3, "condition 1")
	contains(t, expect(t, "store txn", `{"ops":[{"op":"add","key":"a","delta":1}]}`, 1, "except for operation 0"), "not a number")
	for input, complaint := range map[string]string{
		`{"ops":[{"op":"put","key":"x"}]}`:             `needs "value"`,
		`{"ops":[{"op":"get","key":"x"}]}`:             `not "get"`,
		`{"iff":[],"ops":[{"op":"delete","key":"x"}]}`: `unknown field "iff"`,
		`{"if":[{"key":"x"}]}`:                         "exactly one",
		`{"ops":[{"op":"delete","key":"x"}]} {}`:       "more after",
	} {
		expect(t, "store txn", input, 1, complaint, "nothing was sent")
	}
	equal(t, expect(t, "store read x", "", 0), "-5")
}

func testStoreImport(t *testing.T) {
	text := `{"key":"i/1","value":"old"}` + "\r\n\r\n" + `{"key_base64":"aS//","value":"\ud83d\ude00\\ud800"}` + "\r\n" + `{"key":"i/1","value_base64":"/w==","version":9}`
	utf16 := "\xff\xfe" + strings.Join(strings.Split(text, ""), "\x00") + "\x00"
	for _, content := range []string{"\ufeff" + text, utf16} {
		equal(t, expect(t, "store import --json "+tempFile(t, content), "", 0), `{"imported":3}`+"\n")
	}
	exported := expect(t, "store export --prefix i/", "", 0)
	equal(t, asReleased(exported), `{"key":"i/1","value_base64":"/w==","version":4}`+"\n"+`{"key_base64":"aS//","value":"😀\\ud800","version":2}`+"\n")
	equal(t, expect(t, "store import -", exported, 0), "keys imported: 2\n")

	for bad, complaint := range map[string]string{
		`{"key":"k"}`: `needs "value"`, `{"key":"k","value":7}`: `"value" cannot be a JSON number`, `k,v`: "not a JSON object",
		`{"key":"","value":""}`: "key is empty", "{\"key\":\"k\",\"value\":\"caf\xe9\"}": "not UTF-8", `{"key":"k","value":"\ud800"}`: "surrogate",
	} {
		expect(t, "store import -", `{"key":"j/1","value":""}`+"\n\n"+bad+"\n"+`{"key":"j/2","value":""}`, 1,
			"line 3: ", complaint, "Written: lines 1 to 2. Not written: from line 3 on.")
	}
	equal(t, expect(t, "store scan --prefix j/", "", 0), "j/1\t\n")

	// More than one chunk, and more than one page.
	var many strings.Builder
	for i := range 2500 {
		fmt.Fprintf(&many, `{"key":"m/%04d","value":"%0500d","version":1}`+"\n", i, i)
	}
	expect(t, "store import -", many.String(), 0)
	equal(t, asReleased(expect(t, "store export --prefix m/", "", 0)), many.String())
}

func testLogCommands(t *testing.T) {
	equal(t, expect(t, "log tail a", "", 0), "")
	equal(t, expect(t, "log append a one", "", 0), "log a position 0\n")
	equal(t, expect(t, "log append a,b --json", "\ufefftwo\r\n\r\n\xff", 0), `{"positions":{"a":1,"b":0}}
{"positions":{"a":2,"b":1}}
{"positions":{"a":3,"b":2}}
`)
	equal(t, expect(t, "log read a 1", "", 0), "two")
	expect(t, "log read a 4", "", 3, "past the end")
	expect(t, "log read a x", "", 2, "not a position")
	expect(t, "log trim a 2", "", 0)
	expect(t, "log tail a --from 1", "", 3, "oldest kept is 2")
	equal(t, expect(t, "log tail a --json", "", 0), `{"log":"a","position":2,"value":""}`+"\n"+`{"log":"a","position":3,"value_base64":"/w=="}`+"\n")
	expect(t, "log append c", "x\n"+strings.Repeat("y", 64<<10+1)+"\nz", 1, "line 2", "Appended: line 1. Not appended: from line 2 on.")

	var many strings.Builder
	for i := range 10_000 {
		fmt.Fprintln(&many, i)
	}
	expect(t, "log append many", many.String(), 0)
	equal(t, expect(t, "log tail many", "", 0), many.String())

	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	r, w := io.Pipe()
	status := make(chan int)
	go func() {
		code := run(ctx, []string{"log", "tail", "c", "--follow"}, nil, w, io.Discard)
		w.Close()
		status <- code
	}()
	lines := bufio.NewScanner(r)
	for _, want := range []string{"x", "later"} {
		lines.Scan()
		equal(t, lines.Text(), want)
		if want == "x" {
			expect(t, "log append c later", "", 0)
		}
	}
	interrupt()
	equal(t, fmt.Sprint(<-status), "0")
}

// Whatever import accepts, it must not have altered.
func FuzzDecodeObject(f *testing.F) {
	for _, seed := range []string{`{"key":"\ud83d\ude00"}`, `{"key":"\udc00"}`, `{"key":"\\\uD800x"}`, `{"key":"\ud800`, `[]`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var j jsonEntry
		if decodeObject([]byte(text), &j) != nil || j.Key == nil {
			return
		}
		asked := strings.ContainsRune(text, utf8.RuneError) || strings.Contains(strings.ToLower(text), `\ufffd`)
		if !json.Valid([]byte(text)) || strings.ContainsRune(*j.Key, utf8.RuneError) && !asked {
			t.Fatalf("%q became %q", text, *j.Key)
		}
	})
}
