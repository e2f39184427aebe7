package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"testing"
)

// revisionIn returns the revision in the first line of some output, which must be a JSON string.
func revisionIn(t *testing.T, out string) string {
	t.Helper()
	var line struct{ Revision string }
	if err := json.NewDecoder(strings.NewReader(out)).Decode(&line); err != nil || line.Revision == "" {
		t.Fatalf("no revision in %q: %v", out, err)
	}
	return line.Revision
}

func testStoreRevisions(t *testing.T) {
	write := func(line string) string { return revisionIn(t, expect(t, "store "+line+" --json", "", 0)) }
	created, other, changed := write("insert r/a 1"), write("set r/b 2"), write("update r/a 3")
	contains(t, expect(t, "store get r/a --json", "", 0), fmt.Sprintf(`"value":"3","version":2,"revision":"%s","create_revision":"%s"`, changed, created))
	deleted := write("del r/b")

	equal(t, expect(t, "store read r/a --revision "+other, "", 0), "1")
	expect(t, "store read r/b --revision "+created, "", 3, "not found")
	equal(t, expect(t, "store scan --prefix r/ --revision "+changed, "", 0), "r/a\t3\nr/b\t2\n")
	equal(t, expect(t, "store scan --prefix r/ --revision "+deleted, "", 0), "r/a\t3\n")
	equal(t, expect(t, "store scan --prefix r/ --keys-only --revision "+changed, "", 0), "r/a\nr/b\n")
	equal(t, asReleased(expect(t, "store scan --prefix r/ --keys-only --json", "", 0)), `{"key":"r/a","version":2}`+"\n")
	equal(t, expect(t, "store scan --prefix r/ --count", "", 0), "1\n")
	contains(t, expect(t, "store scan --prefix r/ --count --json --revision "+other, "", 0), `{"count":2,"revision":"`+other+`"`)

	// An export brings back what was deleted, and takes a revision as a string or a number.
	exported := expect(t, "store export --prefix r/ --revision "+other, "", 0)
	expect(t, "store import -", exported+`{"key":"r/c","value":"","version":"1","revision":`+other+`,"lease":"7"}`, 0)
	equal(t, expect(t, "store scan --prefix r/", "", 0), "r/a\t1\nr/b\t2\nr/c\t\n")

	equal(t, expect(t, "store delete --from r/c --to r/z", "", 0), "keys deleted: 1\n")
	out := expect(t, "store delete --prefix r/ --json", "", 0)
	contains(t, out, `"deleted":2`)
	emptied, err := strconv.ParseUint(revisionIn(t, out), 10, 64)
	if err != nil {
		t.Fatal(err)
	}
	equal(t, expect(t, fmt.Sprint("store scan --prefix r/ --count --revision ", emptied-1), "", 0), "2\n")
	equal(t, expect(t, fmt.Sprint("store scan --prefix r/ --count --revision ", emptied), "", 0), "0\n")

	equal(t, expect(t, "store compact "+deleted, "", 0), "compacted to revision "+deleted+"\n")
	expect(t, "store compact "+created, "", 0) // going back does nothing
	equal(t, expect(t, "store read r/a --revision "+deleted, "", 0), "3")
	for _, read := range []string{"read r/a", "scan", "scan --count", "export"} {
		expect(t, "store "+read+" --revision "+created, "", 3, "start of the store's history", deleted)
		expect(t, "store "+read+" --revision 9000000000000000000", "", 1, "future")
		for _, bad := range []string{"-1", "0", "soon", "1.5", "9223372036854775808"} {
			expect(t, "store "+read+" --revision="+bad, "", 2, "a revision is a whole number")
		}
	}
	expect(t, "store compact 9000000000000000000", "", 1, "future")
	for line, complaint := range map[string]string{
		"compact yesterday": "a revision is", "scan --count --limit 1": "no --limit",
		"delete": "either a KEY", "delete a --prefix a": "either a KEY", "delete --prefix=": "is empty", "delete --from= --to b": "is empty",
		"delete --prefix a --if-version 1": "needs a KEY",
	} {
		expect(t, "store "+line, "", 2, complaint)
	}
}

// Scripts set these variables for scan and deliver.
func testNewFlagsIgnoreOldTwins(t *testing.T) {
	expect(t, "store put twin/a 1", "", 0)
	t.Setenv("MRPD_PREFIX", "twin/")
	t.Setenv("MRPD_COUNT", "5")
	expect(t, "store delete", "", 2)
	equal(t, expect(t, "store scan", "", 0), "twin/a\t1\n")
	expect(t, "store delete twin/a", "", 0)
}

// An export of several pages is a snapshot, or fails, whatever happens after its first page.
func testExportIsOneSnapshot(t *testing.T) {
	var lines strings.Builder
	for i := range 20 {
		fmt.Fprintf(&lines, `{"key":"e/%02d","value":"%s"}`+"\n", i, strings.Repeat("x", 60_000))
	}
	expect(t, "store import -", lines.String(), 0)
	exportAround := func(commands ...string) (stdout, stderr string, status int) {
		r, w := io.Pipe()
		var complaints strings.Builder
		go func() {
			status = run(t.Context(), []string{"store", "export", "--prefix", "e/"}, nil, w, &complaints)
			w.Close()
		}()
		first := make([]byte, 1)
		if _, err := r.Read(first); err != nil { // the export now waits for its reader
			t.Fatal(err, complaints.String())
		}
		for _, line := range commands {
			expect(t, line, "", 0)
		}
		rest, _ := io.ReadAll(r) // a pipe has no other error than its end
		return string(first) + string(rest), complaints.String(), status
	}

	before := expect(t, "store export --prefix e/", "", 0)
	during, _, _ := exportAround("store delete e/19", "store put e/18 changed", "store put e/20 new")
	equal(t, during, before)

	expect(t, "store import -", before, 0)
	_, complaint, status := exportAround("store delete --prefix e/", "store compact now")
	equal(t, fmt.Sprint(status), "3")
	contains(t, complaint, "the scan is incomplete from key", "start of the store's history")
}
