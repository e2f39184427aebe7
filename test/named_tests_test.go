package test

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestTestsNamedInTheManualExist(t *testing.T) {
	var files []string // the text of each test file
	must(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, "_test.go") {
			return err
		}
		text, err := os.ReadFile(path)
		files = append(files, string(text))
		return err
	}))
	pages, err := filepath.Glob(filepath.Join(root, "docs", "*.md"))
	must(t, err)
	mention, mentions := regexp.MustCompile(`\b((?:Test|Fuzz|Benchmark)[A-Z]\w*)(?:/(\w+))?`), 0
	for _, path := range pages {
		text, err := os.ReadFile(path)
		must(t, err)
		for _, m := range mention.FindAllStringSubmatch(string(text), -1) {
			mentions++
			if !slices.ContainsFunc(files, func(file string) bool {
				return strings.Contains(file, "\nfunc "+m[1]+"(") && (m[2] == "" || strings.Contains(file, `"`+m[2]+`"`))
			}) {
				t.Errorf("%s names %s, which does not exist", filepath.Base(path), m[0])
			}
		}
	}
	if mentions == 0 {
		t.Error("the manual names no test")
	}
}
