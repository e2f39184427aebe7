package test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/test/harness"
)

func fenced(t *testing.T, page, language string) string {
	t.Helper()
	block := regexp.MustCompile("(?s)```" + language + "\n(.*?)```").FindStringSubmatch(page)
	if block == nil {
		t.Fatalf("the README has no %s block", language)
	}
	return block[1]
}

// The commands are run as written. Only the environment moves their files and ports.
func TestReadme(t *testing.T) {
	t.Parallel()
	ctx, dir := within(t, patience), t.TempDir()
	page, err := os.ReadFile(filepath.Join(root, "README.md"))
	must(t, err)
	shell := func(dir, line string, env ...string) string {
		t.Helper()
		cmd := harness.Command(ctx, "sh", "-c", line)
		cmd.Dir, cmd.Env = dir, append(cmd.Environ(), env...)
		out, err := harness.Output(cmd)
		must(t, err)
		return out
	}

	build, start, _ := strings.Cut(fenced(t, string(page), "sh"), "\n")
	shell(root, build, "CGO_ENABLED=0", "GOFLAGS=-trimpath -o="+dir)
	words := strings.Fields(start)
	p, err := harness.Binary(filepath.Join(dir, words[0])).Start(dir, append(words[1:], "--port", "0", "--data", filepath.Join(dir, "data"))...)
	must(t, err)
	defer func() { must(t, p.Terminate(ctx)) }()
	addrs := awaitDev(ctx, t, p)

	for _, step := range strings.Split("\n"+fenced(t, string(page), "console"), "\n$ ")[1:] {
		line := regexp.MustCompile(`.*(\n .*)*`).FindString(step) // indented lines continue the command
		want := strings.TrimSpace(step[len(line):])
		pattern := regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(want), "…", ".+") + "$")
		if got := shell(dir, line, "MRPD_ADDR="+addrs); !pattern.MatchString(strings.TrimSpace(got)) {
			t.Errorf("%s printed %q, and the README says %q", line, got, want)
		}
		if strings.HasSuffix(line, "store txn") {
			wantText(t, shell(dir, line+`; echo "status $?"`, "MRPD_ADDR="+addrs), "status 3")
		}
	}

	c, err := client.New(client.Config{Addrs: strings.Split(addrs, ",")})
	must(t, err)
	defer c.Close()
	alice, err := c.Service("store").PartitionOf(ctx, "alice")
	must(t, err)
	if bob, err := c.Service("store").PartitionOf(ctx, "bob"); err != nil || bob == alice {
		t.Errorf("the transfer is within partition %d (%v)", bob, err)
	}
}

func TestLinksInTheManualLeadSomewhere(t *testing.T) {
	pages, err := filepath.Glob(filepath.Join(root, "docs", "*.md"))
	must(t, err)
	link, heading := regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`), regexp.MustCompile(`(?m)^#+ (.*)$`)
	punctuation := regexp.MustCompile(`[^\pL\pN _-]`)
	for _, page := range append(pages, filepath.Join(root, "README.md")) {
		text, err := os.ReadFile(page)
		must(t, err)
		for _, m := range link.FindAllStringSubmatch(string(text), -1) {
			target := page
			if m[1] != "" {
				target = filepath.Join(filepath.Dir(page), m[1])
			}
			_, err := os.Stat(target)
			found := err == nil && m[2] == ""
			content, _ := os.ReadFile(target) // a folder has no headings
			for _, h := range heading.FindAllStringSubmatch(string(content), -1) {
				found = found || m[2] == strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-")
			}
			if !found {
				t.Errorf("%s: %s leads nowhere", filepath.Base(page), m[0][1:])
			}
		}
	}
}
