// Package mutants checks the tests: it puts one bug at a time into the protocol's code,
// without touching the tree, and requires a test to fail.
//
// The bugs are listed in list/*.txt, a paragraph for each:
//
//	mutant an acceptor votes for what is not yet on its disk
//	in     internal/paxos/acceptor.go vote
//	old    through := c.log.stored
//	new    through := c.log.last().Instance
//	test   internal/paxos TestAVoteIsForStoredEntriesOfTheCurrentBallot
//
// The old text must occur once in the function that "in" names. A space in it matches
// any white space, so it may span lines. The new text may be empty. The test is run with
// no arguments, as CI runs it. A line that starts with # is a comment.
package mutants

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// A mutant is one bug, and the test that must find it.
type mutant struct {
	name           string
	listed         string // the list's file and line
	file, function string // the file is relative to the module's root
	old, new       string
	pkg, test      string // so is the package's folder
}

var keys = [...]string{"mutant", "in", "old", "new", "test"}

var testName = regexp.MustCompile(`^Test\w+$`)

// readLists returns the mutants of every list in a folder.
func readLists(dir string) ([]mutant, error) {
	paths, err := filepath.Glob(filepath.Join(dir, "*.txt"))
	if err != nil {
		return nil, err
	}
	var all []mutant
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		some, err := parseList(path, string(text))
		if err != nil {
			return nil, err
		}
		all = append(all, some...)
	}
	if len(all) == 0 {
		return nil, fmt.Errorf("%s lists no mutant", dir)
	}
	first := map[string]string{}
	for _, m := range all {
		if other, taken := first[m.name]; taken {
			return nil, fmt.Errorf("%s: the mutant at %s has the same name", m.listed, other)
		}
		first[m.name] = m.listed
	}
	return all, nil
}

func parseList(path, text string) ([]mutant, error) {
	var all []mutant
	var values []string // of the paragraph so far
	var listed string
	for i, line := range strings.Split(text, "\n") {
		if line == "" || strings.HasPrefix(line, "#") {
			continue
		}
		key, value, _ := strings.Cut(line, " ")
		if want := keys[len(values)]; key != want {
			return nil, fmt.Errorf("%s:%d: this line must start with %q", path, i+1, want)
		}
		if len(values) == 0 {
			listed = fmt.Sprintf("%s:%d", path, i+1)
		}
		if values = append(values, strings.TrimSpace(value)); len(values) < len(keys) {
			continue
		}
		m, err := newMutant(listed, values)
		if err != nil {
			return nil, err
		}
		all, values = append(all, m), nil
	}
	if values != nil {
		return nil, fmt.Errorf("%s: the mutant has no %q line", listed, keys[len(values)])
	}
	return all, nil
}

// newMutant takes a value for each of the keys.
func newMutant(listed string, values []string) (mutant, error) {
	m := mutant{name: values[0], listed: listed, old: values[2], new: values[3]}
	m.file, m.function, _ = strings.Cut(values[1], " ")
	m.pkg, m.test, _ = strings.Cut(values[4], " ")
	switch {
	case m.name == "" || m.old == "":
		return m, fmt.Errorf("%s: a mutant needs a name and an old text", listed)
	case m.function == "":
		return m, fmt.Errorf(`%s: "in" takes a file and a function`, listed)
	case !testName.MatchString(m.test):
		return m, fmt.Errorf(`%s: "test" takes a package's folder and the name of one test`, listed)
	}
	return m, nil
}
