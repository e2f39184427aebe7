package rig

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// Command returns one for a child that cannot outlive this process. It inherits no setting
// that could point mrpd or etcdctl at another server.
func Command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "MRPD_") || strings.HasPrefix(v, "ETCDCTL_")
	})
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// A Process is a running command. Only its test's goroutine may use it.
type Process struct {
	t      testing.TB
	cmd    *exec.Cmd
	log    string
	exited chan struct{} // closed by the goroutine that waits for it
}

// Start starts a command, which is killed when the test ends. If the test fails, it shows the
// end of the command's output.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t, cmd, filepath.Join(t.TempDir(), "output"), make(chan struct{})}
	log, err := os.Create(p.log)
	Must(t, err)
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	Must(t, cmd.Start())
	go func() {
		defer close(p.exited)
		_ = cmd.Wait() // Wait reads the status
	}()
	t.Cleanup(func() {
		p.Signal(os.Kill)
		if out := p.Output(); t.Failed() && out != "" {
			t.Logf("%s:\n%s", cmd, out[max(len(out)-2000, 0):])
		}
	})
	return p
}

// Output returns all that the process has printed.
func (p *Process) Output() string {
	p.t.Helper()
	out, err := os.ReadFile(p.log)
	Must(p.t, err)
	return string(out)
}

// Await waits for the output to match a pattern, and returns the match and its groups.
func (p *Process) Await(pattern string) (match []string) {
	p.t.Helper()
	Eventually(p.t, func(context.Context) error {
		ended := p.ended()
		if match = regexp.MustCompile(pattern).FindStringSubmatch(p.Output()); match != nil {
			return nil
		} else if ended {
			p.t.Fatalf("%s has ended without printing %q", p.cmd, pattern)
		}
		return fmt.Errorf("%s has not printed %q", p.cmd, pattern)
	})
	return match
}

func (p *Process) ended() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Signal sends a signal, and waits for the process to end.
func (p *Process) Signal(s os.Signal) {
	_ = p.cmd.Process.Signal(s) // it fails only if the process has ended
	p.Wait()
}

// Wait waits for the process to end, and returns its exit status.
func (p *Process) Wait() int {
	<-p.exited
	return p.cmd.ProcessState.ExitCode()
}
