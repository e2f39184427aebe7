package mutants

import (
	"flag"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
)

var (
	seeded = flag.Bool("seeded", false, "also try the mutants that are left to the simulator's random seeds")
	only   = flag.String("only", "", "try only the mutants whose name, file, test or list has this text")
)

func wanted(m mutant) bool {
	affordable := *seeded || !strings.HasPrefix(m.test, "TestSeeds")
	return affordable && strings.Contains(m.name+"\n"+m.file+"\n"+m.test+"\n"+m.listed, *only)
}

func TestEveryMutantIsKilled(t *testing.T) {
	root, err := filepath.Abs("../..")
	must(t, err)
	all, err := readLists("list")
	must(t, err)
	tried := slices.DeleteFunc(slices.Clone(all), func(m mutant) bool { return !wanted(m) })
	if len(tried) == 0 {
		t.Fatalf("no mutant matches %q", *only)
	}
	l, err := newLab(t.Context(), root, t.TempDir(), all, tried)
	must(t, err)
	t.Logf("trying %d of %d mutants", len(tried), len(all))

	controls := map[[2]string]func() error{} // one for each test
	for _, m := range tried {
		controls[[2]string{m.pkg, m.test}] = sync.OnceValue(func() error { return l.control(t.Context(), m) })
	}
	for _, m := range tried {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			must(t, controls[[2]string{m.pkg, m.test}]())
			out, err := l.kill(t.Context(), m)
			must(t, err)
			t.Logf("killed by %s: %.160s", m.test, complaint(out))
		})
	}
}

// complaint returns the first line of a test's output that is not go test's own.
func complaint(out string) string {
	for line := range strings.Lines(out) {
		if line = strings.TrimSpace(line); !strings.HasPrefix(line, "===") && !strings.HasPrefix(line, "---") {
			return line
		}
	}
	return ""
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
