package main

import "syscall"

// dieWithParent has the kernel kill a child if mrpd is killed.
func dieWithParent(child *syscall.SysProcAttr) { child.Pdeathsig = syscall.SIGKILL }
