// Command bench measures mrpd: beside etcd and NATS JetStream, and in the paper's
// experiments. See docs/benchmarks.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"

	"github.com/mrpd/mrpd/bench/internal/peer"
	"github.com/mrpd/mrpd/bench/internal/suite"
	"github.com/mrpd/mrpd/bench/internal/system"
	"github.com/mrpd/mrpd/test/harness"
)

func main() {
	i := slices.IndexFunc(suite.Commands, func(c suite.Command) bool { return len(os.Args) > 1 && c.Name == os.Args[1] })
	if i < 0 {
		fmt.Fprintln(os.Stderr, "Usage: bench COMMAND [FLAGS]. COMMAND -h lists the flags.")
		for _, c := range suite.Commands {
			fmt.Fprintf(os.Stderr, "  %-9s %s\n", c.Name, c.Summary)
		}
		os.Exit(2)
	}
	if err := run(suite.Commands[i], os.Args[2:]); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(command suite.Command, args []string) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	lab := new(system.Lab)
	if lab.Root, err = harness.Root(ctx); err != nil {
		return fmt.Errorf("run this in mrpd's source tree: %w", err)
	}
	s := &suite.Suite{Lab: lab, Peers: peer.New(lab), Out: os.Stdout, Log: os.Stderr}

	flags := flag.NewFlagSet(command.Name, flag.ExitOnError)
	parent := flags.String("dir", "/var/tmp", "a `folder` on the disk to be measured")
	flags.StringVar((*string)(&lab.Mrpd), "mrpd", "", "the mrpd `binary` (default: built from this tree)")
	serve := flags.String("serve", "", "more `flags` for every mrpd node, separated by spaces")
	s.Flags(flags)
	measure := command.Setup(s, flags)
	_ = flags.Parse(args) // it exits on an error
	if flags.NArg() > 0 {
		return fmt.Errorf("%s takes only flags, not %q", command.Name, flags.Arg(0))
	}
	lab.Flags = strings.Fields(*serve)
	if err := s.Prepare(); err != nil {
		return err
	}

	if lab.Dir, err = os.MkdirTemp(*parent, "mrpd-bench-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lab.Close()) }()
	// The driver shares the cores with the servers, so it spends memory to save time.
	debug.SetGCPercent(400)
	return measure(ctx)
}
