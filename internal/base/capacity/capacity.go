// Package capacity finds how much memory and how many open files the process may use, so
// that a node can keep what it needs to vote out of its clients' reach.
package capacity

import (
	"errors"
	"fmt"
	"math"
	"net"
	"runtime/debug"
	"syscall"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// Capacity is what a process may use.
type Capacity struct {
	Files  int   // open descriptors
	Memory int64 // bytes for Go's runtime; math.MaxInt64 if there is no limit
}

// Detect returns the process's capacity, and changes nothing. Memory is the lower of Go's
// soft limit and ContainerMemory. After an error the rest of the result is still good.
func Detect() (Capacity, error) {
	c := Capacity{Files: math.MaxInt32}
	var files syscall.Rlimit
	filesErr := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) // Go has raised it to the hard limit
	if filesErr == nil {
		c.Files = int(min(files.Cur, math.MaxInt32))
	}
	container, err := ContainerMemory()
	c.Memory = min(container, debug.SetMemoryLimit(-1)) // which only reads it
	return c, errors.Join(filesErr, err)
}

// ContainerMemory returns the part of the cgroup's memory limit, in version 1 or 2, that
// Go's runtime may take, or math.MaxInt64 if there is none. The last quarter is for what
// the kernel also charges to a cgroup: the program's text, sockets and unwritten pages.
func ContainerMemory() (int64, error) {
	limit, err := memlimit.FromCgroup()
	switch {
	case err == nil:
		return int64(limit / 4 * 3), nil
	case errors.Is(err, memlimit.ErrNoLimit), errors.Is(err, memlimit.ErrNoCgroup), errors.Is(err, memlimit.ErrCgroupsNotSupported):
		return math.MaxInt64, nil
	}
	return math.MaxInt64, fmt.Errorf("cannot read the cgroup's memory limit: %w", err)
}

// InReserve reports whether a connection's descriptor is in the last quarter of those that
// the process may have. The kernel always gives out the lowest that is free, so all below
// it are then in use, by whatever part of the program.
func (c Capacity) InReserve(conn net.Conn) bool {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return false
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return false // it is closed, and has no descriptor
	}
	reserved := false
	_ = raw.Control(func(fd uintptr) { reserved = int(fd) >= c.Files-c.Files/4 }) // likewise
	return reserved
}
