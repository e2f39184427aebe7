package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// exitNoCommand is what shells exit with when they cannot run a command.
const exitNoCommand = 127

// A childStatus is the exit status of a user's command, with which mrpd exits in silence.
type childStatus int

func (s childStatus) Error() string { return fmt.Sprintf("the command exited with %d", int(s)) }

var errStopped = errors.New("the command was stopped")

// passedOn are the signals that go to a child in place of mrpd.
var passedOn = []os.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGUSR2}

// supervise runs a child in a process group of its own, unless ctx has ended, and returns its
// exit status as a shell would. If allowed ends first, the group gets SIGTERM, and SIGKILL
// after at most patience. The error is then errStopped.
func supervise(ctx, allowed context.Context, child *exec.Cmd, patience time.Duration) (status int, _ error) {
	signals := make(chan os.Signal, len(passedOn))
	for _, s := range passedOn {
		if !signal.Ignored(s) { // as under nohup
			signal.Notify(signals, s)
		}
	}
	defer signal.Stop(signals)
	if ctx.Err() != nil {
		return 0, fmt.Errorf("%w; the command has not run", errInterrupted)
	}
	// A child inherits what is ignored. It must not ignore SIGPIPE, as main does. And Ctrl-Z must
	// stop neither process, since the other would go on.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	signal.Ignore(syscall.SIGTSTP)

	child.SysProcAttr, child.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, grace
	defer lendTerminal(child.SysProcAttr)()
	dieWithParent(child.SysProcAttr)
	runtime.LockOSThread() // which is the parent that Linux means
	defer runtime.UnlockOSThread()
	if err := child.Start(); err != nil {
		return 0, exitError{exitNoCommand, err}
	}
	exited := make(chan struct{})
	go func() {
		_ = child.Wait() // ProcessState has the outcome
		close(exited)
	}()
	send := func(s syscall.Signal) { _ = syscall.Kill(-child.Process.Pid, s) } // it fails if all have exited
	for {
		select {
		case s := <-signals:
			send(s.(syscall.Signal))
		case <-exited:
			if s := child.ProcessState.Sys().(syscall.WaitStatus); s.Signaled() {
				return 128 + int(s.Signal()), nil
			}
			return child.ProcessState.ExitCode(), nil
		case <-allowed.Done():
			send(syscall.SIGTERM)
			select {
			case <-exited:
			case <-time.After(patience):
			}
			send(syscall.SIGKILL)
			<-exited
			return 0, fmt.Errorf("%w: %w", errStopped, context.Cause(allowed))
		}
	}
}

// lendTerminal has a child's group take the terminal, if that is standard input and this
// process has it. Only one group at a time can read from it.
func lendTerminal(child *syscall.SysProcAttr) (takeBack func()) {
	own := syscall.Getpgrp()
	if group, err := unix.IoctlGetInt(syscall.Stdin, unix.TIOCGPGRP); err != nil || group != own {
		return func() {}
	}
	child.Foreground, child.Ctty = true, syscall.Stdin
	return func() {
		signal.Ignore(syscall.SIGTTOU)                                  // which asking from the background raises
		_ = unix.IoctlSetPointerInt(syscall.Stdin, unix.TIOCSPGRP, own) // it fails if the terminal has gone
	}
}
