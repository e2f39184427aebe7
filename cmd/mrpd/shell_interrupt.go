package main

import (
	"context"
	"errors"
	"io"
	"time"
)

var errInterrupted = errors.New("interrupted")

// grace is how long an interrupted command goes on finishing what it has begun.
const grace = time.Second

// withGrace returns a context that ends a little after ctx.
func withGrace(ctx context.Context) (context.Context, context.CancelFunc) {
	late, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(grace, cancel) })
	return late, func() { stop(); cancel() }
}

// unlessEnded runs f, which may block on a pipe or a terminal. If ctx ends first
// it leaves f running, so the command must exit and not touch what f does.
func unlessEnded(ctx context.Context, f func() error) error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// An interruptible is a writer that may block, such as a pipe.
type interruptible struct {
	ctx context.Context
	w   io.Writer
}

func (i interruptible) Write(p []byte) (int, error) {
	if err := unlessEnded(i.ctx, func() error { _, err := i.w.Write(p); return err }); err != nil {
		return 0, err
	}
	return len(p), nil
}
