package mutants

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// sampleModule returns the root of a module with one function to mutate.
func sampleModule(t *testing.T) string {
	root := t.TempDir()
	for name, text := range map[string]string{
		"go.mod": "module sample\n",
		"abs.go": "package sample\n\nfunc abs(n int) (size int) {\n\tif n < 0 {\n\t\treturn -n\n\t}\n\treturn n\n}\n",
		"a_test.go": `package sample

import "testing"

func TestAbs(t *testing.T) {
	if abs(-2) != 2 {
		t.Fail()
	}
}

func TestBroken(t *testing.T) { t.Fail() }
`,
	} {
		must(t, os.WriteFile(filepath.Join(root, name), []byte(text), 0o600))
	}
	return root
}

func sampleMutant(name, old, with, test string) mutant {
	return mutant{name: name, listed: "sample.txt:7", file: "abs.go", function: "abs", old: old, new: with, pkg: ".", test: test}
}

func requireError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got the error %v, want one with %q", err, want)
	}
}

func TestOnlyATestThatPassesAndThenFailsKills(t *testing.T) {
	killed := sampleMutant("killed", "{ return -n }", "{ return n }", "TestAbs")
	harmless := sampleMutant("harmless", "n < 0", "n <= 0", "TestAbs")
	hung := sampleMutant("hung", "return -n", "select {}", "TestAbs")
	all := []mutant{killed, harmless, hung}
	l, err := newLab(t.Context(), sampleModule(t), t.TempDir(), all, all)
	must(t, err)

	must(t, l.control(t.Context(), killed))
	requireError(t, l.control(t.Context(), sampleMutant("", "", "", "TestBroken")), "fails with no mutant on")
	requireError(t, l.control(t.Context(), sampleMutant("", "", "", "TestMissing")), "runs no test named")
	_, err = l.kill(t.Context(), killed)
	must(t, err)
	_, err = l.kill(t.Context(), harmless)
	requireError(t, err, "survives")
	l.timeout = 50 * time.Millisecond
	_, err = l.kill(t.Context(), hung)
	requireError(t, err, "no verdict")
}

func TestAMutantThatDoesNotFitTheSourceIsAnError(t *testing.T) {
	for want, m := range map[string]mutant{
		"0 times":                     sampleMutant("stale", "n < 1", "n < 2", "TestAbs"),
		"2 times":                     sampleMutant("ambiguous", "return", "panic", "TestAbs"),
		"mutant at sample.txt line 7": sampleMutant("ill typed", "return -n", `return "n"`, "TestAbs"),
	} {
		_, err := newLab(t.Context(), sampleModule(t), t.TempDir(), []mutant{m}, []mutant{m})
		requireError(t, err, want)
	}
}

func TestAMalformedListIsAnError(t *testing.T) {
	const start = "# A comment.\nmutant m\nin a.go f\nold x\nnew\n"
	for want, text := range map[string]string{
		"lists no mutant":               "# A comment.\n",
		`a.txt:2: the mutant has no`:    start,
		`a.txt:6: this line must start`: start + "mutant next\n",
		"the name of one test":          start + "test . TestSeeds -seeds 3000\n",
		"has the same name":             strings.Repeat(start+"test . TestF\n\n", 2),
	} {
		dir := t.TempDir()
		must(t, os.WriteFile(filepath.Join(dir, "a.txt"), []byte(text), 0o600))
		_, err := readLists(dir)
		requireError(t, err, want)
	}
}
