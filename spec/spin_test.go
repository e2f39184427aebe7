package spec

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

// A job is one run of Spin's verifier.
type job struct {
	model    string
	defines  []string
	partial  bool // it keeps only a few bits of each state, and so passes over some
	optimise bool // worth the compiler's time only for a long search
	depth    int
	megabyte int
}

func newJob(model, bounds string) job {
	return job{model: model, defines: strings.Fields(bounds), depth: 10000, megabyte: 2048}
}

// A result is what a verifier printed.
type result struct {
	output string
	trace  string // the steps to a violation
	cpu    time.Duration
}

// run builds the verifier in a folder of its own, and runs it.
func (j job) run(t *testing.T) result {
	t.Helper()
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS(".")); err != nil {
		t.Fatal(err)
	}
	var r result
	command := func(name string, args ...string) string {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), name, args...)
		cmd.Dir = dir
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %v (`make deps` installs spin and gcc)\n%s", cmd, err, out)
		}
		r.cpu += cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
		return string(out)
	}

	source := j.model + ".pml"
	generate := []string{"-a"}
	for _, d := range j.defines {
		generate = append(generate, "-D"+d)
	}
	command("spin", append(generate, source)...)

	// Every step touches shared variables, so partial order reduction would gain nothing.
	compile := []string{"-w", "-DSAFETY", "-DNOREDUCE", "-DNOFAIR", fmt.Sprint("-DMEMLIM=", j.megabyte), "-o", "pan", "pan.c"}
	if j.partial {
		compile = append(compile, "-DBITSTATE")
	}
	if j.optimise {
		compile = append(compile, "-O1")
	}
	command("gcc", compile...)

	// A run ends when it has used up its bounds, which is no deadlock: hence -E.
	r.output = command("./pan", "-E", "-n", "-w22", fmt.Sprint("-m", j.depth))
	if r.violated() != "" {
		steps, _, _ := strings.Cut(command("./pan", "-S", source+".trail"), "pan:1:")
		r.trace = regexp.MustCompile(`(?m)^reached: .*\n`).ReplaceAllString(steps, "")
	}
	return r
}

func (r result) find(pattern string) string {
	if match := regexp.MustCompile(pattern).FindStringSubmatch(r.output); match != nil {
		return match[1]
	}
	return ""
}

// violated returns the property that failed, if one did.
func (r result) violated() string { return r.find(`(?m)^pan:\d+: assertion violated (.*) \(at depth`) }

func (r result) states() string { return r.find(`(\S+) states, stored`) }

func (r result) reached(witness string) bool {
	return slices.Contains(strings.Split(r.output, "\n"), "reached: "+witness)
}

var errCutShort = errors.New("the search was cut short")

// passed returns nil if the search ran to its end and found nothing. The verifier's exit
// status does not tell, and it counts no error on running out of depth or memory.
func (r result) passed() error {
	if property := r.violated(); property != "" {
		return fmt.Errorf("%s is violated:\n%s", property, r.trace)
	}
	if why := r.find(`(max search depth too small|-DMEMLIM bound|out of memory|Search not completed)`); why != "" {
		return fmt.Errorf("%w (%s):\n%s", errCutShort, why, r.output)
	}
	if r.find(`errors: (\d+)`) != "0" {
		return fmt.Errorf("the verifier failed:\n%s", r.output)
	}
	return nil
}

func TestASearchThatIsCutShortDoesNotPass(t *testing.T) {
	shallow := newJob("rebuild", "NODES=3 ENTRIES=4 CAMPAIGNS=2 WRITES=1 LOSSES=1")
	small := shallow
	shallow.depth, small.megabyte = 20, 40
	for name, j := range map[string]job{"depth": shallow, "memory": small} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := j.run(t)
			if err := r.passed(); !errors.Is(err, errCutShort) || r.states() == "" {
				t.Errorf("got %v, want a search that began and was cut short:\n%s", err, r.output)
			}
		})
	}
}
