package spec

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func read(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func glob(t *testing.T, pattern string) []string {
	t.Helper()
	names, err := filepath.Glob(pattern)
	if err != nil || len(names) == 0 {
		t.Fatalf("no file matches %s: %v", pattern, err)
	}
	return names
}

// captures returns the first group of each match.
func captures(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func TestEveryRuleIsSwitchedOffAndListed(t *testing.T) {
	var declared, switched []string
	for _, name := range glob(t, "*.pml") {
		for _, list := range captures(`mtype = \{([^}]*)\}`, read(t, name)) {
			declared = append(declared, captures(`(\w+)`, list)...)
		}
	}
	for _, s := range searches {
		switched = slices.AppendSeq(switched, maps.Keys(s.needs))
	}
	listed := captures("(?m)^\\| `([a-z_]+)` \\|", read(t, "README.md"))

	slices.Sort(declared)
	for where, rules := range map[string][]string{"the searches switch off": switched, "README.md lists": listed} {
		if slices.Sort(rules); !slices.Equal(slices.Compact(rules), declared) {
			t.Errorf("%s %v\nbut the models have %v", where, rules, declared)
		}
	}
}

func TestTheReadmeGivesEverySearchItsBounds(t *testing.T) {
	readme := read(t, "README.md")
	for _, s := range searches {
		if row := fmt.Sprintf("| %s | `%s` | %s |", s.name, s.bounds, s.extent); !strings.Contains(readme, row) {
			t.Errorf("README.md has no row that starts %s", row)
		}
	}
}

func TestTheFunctionsInTheReadmeExist(t *testing.T) {
	named := captures("`((?:paxos|merge|ring|change|strict)\\.\\w+)`", read(t, "README.md"))
	if len(named) == 0 {
		t.Fatal("README.md names no function")
	}
	folders := map[string]string{"paxos": "paxos", "merge": "merge", "ring": "ring", "change": "cluster/change", "strict": "strict"}
	declared := map[string][]string{}
	for _, name := range named {
		pkg, function, _ := strings.Cut(name, ".")
		if declared[pkg] == nil {
			declared[pkg] = functions(t, filepath.Join("..", "internal", folders[pkg]))
		}
		if !slices.Contains(declared[pkg], function) {
			t.Errorf("internal/%s has no function %s; check that the model still matches the code", folders[pkg], function)
		}
	}
}

// functions returns the names of a package's functions and methods.
func functions(t *testing.T, dir string) (names []string) {
	t.Helper()
	for _, name := range glob(t, filepath.Join(dir, "*.go")) {
		if strings.HasSuffix(name, "_test.go") {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, nil, parser.SkipObjectResolution)
		if err != nil {
			t.Fatal(err)
		}
		for _, decl := range file.Decls {
			if f, ok := decl.(*ast.FuncDecl); ok {
				names = append(names, f.Name.Name)
			}
		}
	}
	return names
}
