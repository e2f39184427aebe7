// Package harness runs mrpd as real processes on loopback, breaks them, puts
// them under load, and checks what they deliver.
//
// It returns errors rather than fail a test, so that programs can use it too.
// Whatever waits does so for a condition, until its context ends.
package harness

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

const module = "github.com/mrpd/mrpd"

// Root returns the folder of mrpd's source. The working directory must be in
// that module, or in one that requires it.
func Root(ctx context.Context) (string, error) {
	dir, err := Output(Command(ctx, "go", "list", "-m", "-f", "{{.Dir}}", module))
	return strings.TrimSpace(dir), err
}

// A Binary is the path of an mrpd executable.
type Binary string

// Build builds mrpd from the source in root, into dir.
func Build(ctx context.Context, root, dir string) (Binary, error) {
	path := filepath.Join(dir, "mrpd")
	cmd := Command(ctx, "go", "build", "-trimpath", "-o", path, "./cmd/mrpd")
	cmd.Dir, cmd.Env = root, append(cmd.Env, "CGO_ENABLED=0")
	_, err := Output(cmd)
	return Binary(path), err
}

// Run runs a command to its end and returns its standard output. stdin may be nil.
func (b Binary) Run(ctx context.Context, stdin io.Reader, args ...string) (string, error) {
	cmd := Command(ctx, string(b), args...)
	cmd.Stdin = stdin
	return Output(cmd)
}

// Command is exec.CommandContext for a child that cannot outlive this process,
// and that inherits no setting of mrpd's from the environment.
func Command(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "MRPD_") })
	cmd.SysProcAttr = dieWithParent()
	cmd.WaitDelay = 10 * time.Second // a grandchild may hold the pipes open
	return cmd
}

// A CommandError is a command's failure.
type CommandError struct {
	Args   []string
	Status int // -1 if it did not exit by itself
	Stderr string
	Err    error
}

func (e *CommandError) Error() string {
	return fmt.Sprintf("%s: %v\n%s", strings.Join(e.Args, " "), e.Err, e.Stderr)
}

// Output runs cmd and returns its standard output. Its error is a *CommandError.
func Output(cmd *exec.Cmd) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return stdout.String(), &CommandError{cmd.Args, cmd.ProcessState.ExitCode(), stderr.String(), err}
	}
	return stdout.String(), nil
}

// Eventually calls check until it returns nil. If ctx ends first, the error is
// the last one that the end of ctx did not cause.
func Eventually(ctx context.Context, check func() error) error {
	var last error
	for {
		err := check()
		if err == nil {
			return nil
		}
		if last == nil || ctx.Err() == nil {
			last = err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("gave up waiting (%w): %w", context.Cause(ctx), last)
		case <-time.After(20 * time.Millisecond):
		}
	}
}
