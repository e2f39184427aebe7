// Command mrpd runs a Multi-Ring Paxos node, and is its command-line client.
//
// root.go lists the commands. The other files are named for whom they serve:
//
//	data_   those who use a cluster: groups, the store and the log
//	ops_    those who run one
//	check_  those who measure or verify one
//	shell_  every command: arguments, connections, input and output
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
