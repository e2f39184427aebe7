package test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/test/harness"
)

const tourOutput = `multicast: seq 2, duplicate false
retry: seq 2, duplicate true
delivered: seq 2, one
delivered: seq 3, two
delivered: seq 4, three
put: version 1
retry: version 1
read: blue
read: not found
append: positions [0, 0]
retry: positions [0, 0]
read: order 7
`

// TestExamplesInOtherLanguages runs the commands that examples/README.md gives.
func TestExamplesInOtherLanguages(t *testing.T) {
	t.Parallel()
	readme, err := os.ReadFile(filepath.Join(root, "examples", "README.md"))
	must(t, err)
	for language, want := range map[string]string{
		"Python": tourOutput + "put: version 1, answered over UDP\n",
		"Java":   tourOutput,
	} {
		t.Run(language, func(t *testing.T) {
			t.Parallel()
			script := regexp.MustCompile("(?s)## " + language + "\n.*?```sh\n(.*?)```").FindSubmatch(readme)
			if script == nil {
				t.Fatal("the README has no commands for it")
			}
			dir := t.TempDir()
			must(t, os.CopyFS(dir, os.DirFS(filepath.Join(root, "examples", strings.ToLower(language)))))
			d := startDev(t)
			d.output(1, "multicast", "1", "earlier")

			sh := harness.Command(d.ctx, "sh", "-ec", string(script[1]), "sh", d.addr(1), d.addr(2), d.addr(3))
			sh.Dir = dir
			sh.Env = append(sh.Env, "PATH="+filepath.Dir(string(mrpd))+":"+os.Getenv("PATH"),
				"JAVA_TOOL_OPTIONS=-XX:TieredStopAtLevel=1 -XX:+UseSerialGC") // quicker for short runs
			got, err := harness.Output(sh)
			must(t, err)
			wantLines(t, "its output", got, want)

			// No retry has added a copy.
			wantLines(t, "group 1", d.output(2, "deliver", "1"), "earlier\none\ntwo\nthree\n")
			wantLines(t, "the log", d.output(2, "log", "tail", "orders"), "order 7\n")
			wantText(t, d.output(2, "store", "read", "colour", "--json"), `"value":"blue","version":1`)
		})
	}
}
