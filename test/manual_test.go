package test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/check/zktest"
)

func TestTutorial(t *testing.T) {
	t.Parallel()
	newManualReader(t).follow(readPage(t, "docs/tutorial.md"))
}

func TestRecipes(t *testing.T) {
	t.Parallel()
	page := readPage(t, "docs/recipes.md")
	t.Run("UnderDev", func(t *testing.T) {
		t.Parallel()
		r := newManualReader(t)
		r.follow(between(t, page, "", "### On a real cluster"))
		r.follow(between(t, page, "### The result", "### From Python"))
	})
	t.Run("GrowingARealCluster", func(t *testing.T) {
		t.Parallel()
		s := newScenario(t, zktest.Start(t), "configs/three-nodes.yaml")
		s.must(s.Up(s.ctx))
		s.must(s.WaitReady(s.ctx))
		r := newManualReader(t)
		r.env = append(r.env, "MRPD_ADDR="+strings.Join(s.Addrs(), ","), "MRPD_ZOOKEEPER="+s.ZooKeeper())
		r.follow(between(t, page, "For another cluster", "\n## "))
		r.follow(between(t, page, "## Grow the store", "### Under mrpd dev"))
		r.follow(between(t, page, "### On a real cluster", ""))
	})
}

// manualPages returns the paths, from the root, of the pages that match the patterns.
func manualPages(t *testing.T, patterns ...string) (pages []string) {
	t.Helper()
	for _, pattern := range patterns {
		paths, err := filepath.Glob(filepath.Join(root, pattern))
		if err != nil || len(paths) == 0 {
			t.Fatalf("no page matches %s (%v)", pattern, err)
		}
		for _, path := range paths {
			page, err := filepath.Rel(root, path)
			must(t, err)
			pages = append(pages, page)
		}
	}
	return pages
}

func TestTheReadmeListsEveryPage(t *testing.T) {
	index := between(t, readPage(t, "README.md"), "## Manual", "## Credit")
	for _, page := range manualPages(t, "docs/*.md") {
		if !strings.Contains(index, "("+page+")") {
			t.Errorf("the README's index lacks %s", page)
		}
	}
}

func TestIncidentsNameEveryAlert(t *testing.T) {
	page := readPage(t, "docs/incidents.md")
	rules := readPage(t, "configs/monitoring/alerts.yml")
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(rules, -1) {
		if !strings.Contains(page, "`"+alert[1]+"`") {
			t.Errorf("docs/incidents.md does not say what to do about %s", alert[1])
		}
	}
	for _, name := range regexp.MustCompile(`Mrpd\w+`).FindAllString(page, -1) {
		if !strings.Contains(rules, "alert: "+name+"\n") {
			t.Errorf("docs/incidents.md names %s, which is no alert", name)
		}
	}
}

func TestLinksInTheManualLeadSomewhere(t *testing.T) {
	link, heading := regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`), regexp.MustCompile(`(?m)^#+ (.*)$`)
	code, punctuation := regexp.MustCompile("(?s)```.*?```"), regexp.MustCompile(`[^\pL\pN _-]`)
	for _, page := range manualPages(t, "*.md", "*/*.md") {
		for _, m := range link.FindAllStringSubmatch(code.ReplaceAllString(readPage(t, page), ""), -1) {
			target := filepath.Join(root, page)
			if m[1] != "" {
				target = filepath.Join(filepath.Dir(target), m[1])
			}
			_, err := os.Stat(target)
			found := err == nil && m[2] == ""
			content, _ := os.ReadFile(target) // a folder has no headings
			for _, h := range heading.FindAllStringSubmatch(code.ReplaceAllString(string(content), ""), -1) {
				found = found || m[2] == strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-")
			}
			if !found {
				t.Errorf("%s: %s leads nowhere", page, m[0][1:])
			}
		}
	}
}
