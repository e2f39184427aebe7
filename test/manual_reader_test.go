package test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/test/harness"
)

// A manualReader types a page's commands as they are written, in a folder that stands for a clone.
// Only the environment moves their ports.
type manualReader struct {
	t       *testing.T
	ctx     context.Context
	dir     string
	env     []string
	exports string           // the `export` lines so far; each block has a shell of its own
	dev     *harness.Process // the last `mrpd dev` that the page has started
}

func newManualReader(t *testing.T) *manualReader {
	t.Helper()
	r := &manualReader{t: t, ctx: within(t, patience), dir: t.TempDir()}
	r.env = []string{"PATH=" + filepath.Dir(string(mrpd)) + ":" + os.Getenv("PATH")}
	for _, folder := range []string{"configs", "examples/python"} {
		must(t, os.CopyFS(filepath.Join(r.dir, folder), os.DirFS(filepath.Join(root, folder))))
	}
	t.Cleanup(func() {
		if r.dev != nil {
			_ = r.dev.Kill() // a restart that failed has ended it already
		}
	})
	return r
}

func readPage(t *testing.T, path string) string {
	t.Helper()
	page, err := os.ReadFile(filepath.Join(root, path))
	must(t, err)
	return string(page)
}

// between returns the part of a page from one text up to another, or to its end for "".
func between(t *testing.T, page, from, to string) string {
	t.Helper()
	_, part, found := strings.Cut(page, from)
	if found && to != "" {
		part, _, found = strings.Cut(part, to)
	}
	if !found {
		t.Fatalf("the page has no part from %q to %q", from, to)
	}
	return part
}

// follow runs the sh and console blocks of a text.
func (r *manualReader) follow(text string) {
	r.t.Helper()
	blocks := regexp.MustCompile("(?s)```(sh|console)\n(.*?)```").FindAllStringSubmatch(text, -1)
	if len(blocks) == 0 {
		r.t.Fatalf("there are no commands in %q", text)
	}
	for _, block := range blocks {
		switch language, body := block[1], block[2]; {
		case language == "console":
			r.converse(body)
		case strings.HasPrefix(body, "mrpd dev"):
			r.restartDev(mrpd, strings.Fields(body)[1:])
		default:
			r.shell("set -e\n" + body)
			r.exports += strings.Join(regexp.MustCompile(`(?m)^export .*\n`).FindAllString(body, -1), "")
		}
	}
}

// restartDev stands for the other terminal.
func (r *manualReader) restartDev(binary harness.Binary, args []string) {
	r.t.Helper()
	if r.dev != nil {
		must(r.t, r.dev.Terminate(r.ctx))
	}
	inFolder := []string{"-c", `cd "$0" && TMPDIR=$0 exec "$@" --port 0`, r.dir, string(binary)}
	p, err := harness.Binary("sh").Start(r.dir, append(inFolder, args...)...)
	must(r.t, err)
	r.dev = p
	r.env = append(r.env, "MRPD_ADDR="+awaitDev(r.ctx, r.t, p))
}

func (r *manualReader) shell(script string) string {
	r.t.Helper()
	cmd := harness.Command(r.ctx, "sh", "-c", r.exports+script)
	cmd.Dir, cmd.Env = r.dir, append(cmd.Env, r.env...)
	out, err := harness.Output(cmd)
	must(r.t, err)
	return out
}

// converse runs a console block. Each command must succeed, and print what the page says on its two outputs together.
func (r *manualReader) converse(block string) {
	r.t.Helper()
	const separator = "\x1e"
	var commands, wants []string
	var script strings.Builder
	for _, step := range strings.Split("\n"+block, "\n$ ")[1:] {
		command := regexp.MustCompile(`^.*(\n +[^ -].*)*`).FindString(step) // indented lines continue it, unless they are YAML's
		commands, wants = append(commands, command), append(wants, step[len(command):])
		fmt.Fprintf(&script, "{ %s\n} 2>&1\nprintf '%s%%d%[2]s' $?\n", command, separator)
	}
	results := strings.Split(r.shell(script.String()), separator)
	for i, command := range commands {
		if printed, status := results[2*i], results[2*i+1]; status != "0" || !printedAsShown(printed, wants[i]) {
			r.t.Fatalf("%s exited with %s and printed\n%s\nThe page says%s", command, status, printed, wants[i])
		}
	}
}

// printedAsShown takes … for any text within a line or, if it is all that is shown, for any output.
// The widths of columns do not count.
func printedAsShown(printed, shown string) bool {
	tidy := func(s string) string { return regexp.MustCompile(` +`).ReplaceAllString(strings.TrimSpace(s), " ") }
	pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(tidy(shown)), "…", ".+") + "$"
	if tidy(shown) == "…" {
		pattern = "."
	}
	return regexp.MustCompile(pattern).MatchString(tidy(printed))
}
