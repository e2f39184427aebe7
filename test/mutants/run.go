package mutants

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// A lab has a test binary for each of some packages, with every mutant compiled in.
type lab struct {
	root     string
	binaries map[string]string // by the package's folder
	timeout  time.Duration     // for one run of a binary
}

// newLab compiles all the mutants into the tests of those that are to be tried, in dir.
func newLab(ctx context.Context, root, dir string, all, tried []mutant) (*lab, error) {
	overlay, err := writeOverlay(root, dir, all)
	if err != nil {
		return nil, err
	}
	l := &lab{root: root, binaries: map[string]string{}, timeout: 5 * time.Minute}
	for _, m := range tried {
		if l.binaries[m.pkg] != "" {
			continue
		}
		l.binaries[m.pkg] = filepath.Join(dir, fmt.Sprint(len(l.binaries), ".test"))
		build := exec.CommandContext(ctx, "go", "test", "-c", "-vet=off", "-ldflags=-w", "-overlay", overlay, "-o", l.binaries[m.pkg], "./"+m.pkg)
		build.Dir = root
		if out, err := build.CombinedOutput(); err != nil {
			return nil, fmt.Errorf("cannot build the tests of %s: %w\n%s", m.pkg, err, out)
		}
	}
	return l, nil
}

// run runs a mutant's test, with the mutant that is named switched on.
func (l *lab) run(ctx context.Context, m mutant, active string) (string, error) {
	cmd := exec.CommandContext(ctx, l.binaries[m.pkg], "-test.v", "-test.run", "^"+m.test+"$", "-test.timeout", l.timeout.String())
	cmd.Dir, cmd.Env = filepath.Join(l.root, m.pkg), append(os.Environ(), switchVariable+"="+active)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

// control requires a mutant's test to exist, and to pass with no mutant on.
func (l *lab) control(ctx context.Context, m mutant) error {
	switch out, err := l.run(ctx, m, ""); {
	case err != nil:
		return fmt.Errorf("%s fails with no mutant on: %w\n%s", m.test, err, out)
	case !strings.Contains(out, "\n--- PASS: "+m.test+" "):
		return fmt.Errorf("%s: %s runs no test named %s", m.listed, m.pkg, m.test)
	}
	return nil
}

// kill requires a mutant's test to report a failure, and returns its output. A test that
// hangs, or a process that dies without a verdict, has not found the bug.
func (l *lab) kill(ctx context.Context, m mutant) (string, error) {
	out, err := l.run(ctx, m, m.name)
	switch {
	case err == nil:
		return "", fmt.Errorf("%s: the mutant survives %s", m.listed, m.test)
	case !strings.Contains(out, "\n--- FAIL: "+m.test+" "):
		return "", fmt.Errorf("%s: %s ends with no verdict: %w\n%.2000s", m.listed, m.test, err, out)
	}
	return out, nil
}
