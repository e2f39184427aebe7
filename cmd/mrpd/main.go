// Command mrpd runs a Multi-Ring Paxos node, and is its command-line client.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
)

func main() {
	tuneCollector()
	// A closed pipe becomes an error from Write, which each command can judge.
	signal.Ignore(syscall.SIGPIPE)
	// The first signal ends the command's context; a second ends the process.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	os.Exit(run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
