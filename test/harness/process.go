package harness

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
)

// A Process is one run of a daemon. It is safe for concurrent use.
type Process struct {
	cmd    *exec.Cmd
	stdout string // the path of a file
	stderr string
	exited chan struct{}
	err    error // set before exited is closed
}

// Start starts mrpd, with its output in new files in dir. The caller must end it.
func (b Binary) Start(dir string, args ...string) (*Process, error) {
	stdout, err := os.CreateTemp(dir, "stdout-")
	if err != nil {
		return nil, err
	}
	defer stdout.Close()
	stderr, err := os.CreateTemp(dir, "stderr-")
	if err != nil {
		return nil, err
	}
	defer stderr.Close()

	p := &Process{
		cmd:    Command(context.Background(), string(b), args...),
		stdout: stdout.Name(), stderr: stderr.Name(), exited: make(chan struct{}),
	}
	p.cmd.Stdout, p.cmd.Stderr = stdout, stderr
	started := make(chan error)
	go func() { // ends with the process
		// Linux kills the child when the thread that started it ends.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := p.cmd.Start()
		if started <- err; err == nil {
			p.err = p.cmd.Wait()
			close(p.exited)
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return p, nil
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Running reports whether the process has yet to exit.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Wait waits for the process to exit. Unless it does with status 0, the error is
// a *CommandError.
func (p *Process) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return fmt.Errorf("process %d has not exited: %w", p.PID(), context.Cause(ctx))
	case <-p.exited:
	}
	if p.err != nil {
		return &CommandError{p.cmd.Args, p.cmd.ProcessState.ExitCode(), p.Stderr(), p.err}
	}
	return nil
}

// Kill is kill -9. It returns once the process is gone, and fails if it already was.
func (p *Process) Kill() error { return Kill(p) }

// Kill kills processes at the same moment, as Process.Kill does one.
func Kill(processes ...*Process) (err error) {
	for _, p := range processes {
		err = errors.Join(err, p.signal(syscall.SIGKILL))
	}
	for _, p := range processes {
		<-p.exited
	}
	return err
}

// Freeze stops the process with SIGSTOP. Its connections stay open.
func (p *Process) Freeze() error { return p.signal(syscall.SIGSTOP) }

// Resume undoes Freeze.
func (p *Process) Resume() error { return p.signal(syscall.SIGCONT) }

// Terminate sends SIGTERM, and fails unless the process then exits with status 0.
func (p *Process) Terminate(ctx context.Context) error {
	if err := p.signal(syscall.SIGTERM); err != nil {
		return err
	}
	return p.Wait(ctx)
}

func (p *Process) signal(sig syscall.Signal) error {
	if err := p.cmd.Process.Signal(sig); err != nil {
		return fmt.Errorf("%s: %w", p.cmd, err)
	}
	return nil
}

// Stdout returns the whole lines written to standard output so far.
func (p *Process) Stdout() string { return wholeLines(p.stdout) }

// Stderr returns the whole lines written to standard error so far.
func (p *Process) Stderr() string { return wholeLines(p.stderr) }

func wholeLines(path string) string {
	data, err := os.ReadFile(path)
	if err != nil {
		return err.Error() + "\n"
	}
	return string(data[:strings.LastIndexByte(string(data), '\n')+1])
}

// Report describes the process and the end of its log, to explain a failure.
func (p *Process) Report() string {
	const most = 60
	state := "running"
	if !p.Running() {
		state = p.cmd.ProcessState.String()
	}
	log := p.Stderr()
	lines := strings.SplitAfter(log, "\n")
	// The start of a crash's dump says more than its end.
	if len(lines) > most && !strings.Contains(log, "\ngoroutine ") {
		log = fmt.Sprintf("(%d earlier lines)\n%s", len(lines)-most, strings.Join(lines[len(lines)-most:], ""))
	}
	return fmt.Sprintf("process %d (%s):\n%s", p.PID(), state, log)
}
