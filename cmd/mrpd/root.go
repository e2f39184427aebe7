package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/mrpd/mrpd/client"
)

// The exit statuses.
const (
	exitDone = iota
	exitFailed
	exitUsage
	exitNotFound // or a condition was not met
)

// An exitError is an error with its exit status. A command's other errors exit
// with exitFailed.
type exitError struct {
	status int
	error
}

func (e exitError) Unwrap() error { return e.error }

func usageError(format string, args ...any) error {
	return exitError{exitUsage, fmt.Errorf(format, args...)}
}

// usageIfInvalid is for a call whose ErrInvalid can only come from a flag's value.
func usageIfInvalid(err error) error {
	if errors.Is(err, client.ErrInvalid) {
		return exitError{exitUsage, err}
	}
	return err
}

func newRootCommand(stdout io.Writer) *cobra.Command {
	root := &cobra.Command{
		Use:   "mrpd",
		Short: "Atomic multicast with Multi-Ring Paxos",
		Long: `mrpd orders messages across groups with Multi-Ring Paxos, and runs a key-value
store and a shared log on top.

Flags have environment twins: --addr is MRPD_ADDR. A flag outranks its twin.
Exit status: 0 done, 1 failed, 2 wrong usage, 3 not found or condition not met.`,
		Example: `  mrpd dev
  mrpd multicast 1 hello
  mrpd deliver 1,2
  mrpd store put colour blue
  mrpd log append events started`,
		SilenceErrors:     true,
		SilenceUsage:      true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error { return applyEnvironment(cmd.Flags()) },
	}
	root.AddCommand(
		newDevCommand(), newServeCommand(), newClusterCommand(), newConfigCommand(), newCertsCommand(),
		newMulticastCommand(), newDeliverCommand(), newStoreCommand(), newLogCommand(), newSubscriberCommand(),
		newStatusCommand(), newBackupCommand(), newRestoreCommand(), newReadyCommand(),
		newBenchCommand(), newVerifyCommand(), newIDLCommand(), newVersionCommand(),
	)
	root.SetOut(stdout)
	addHelp(root)
	readDecimals(root)
	return root
}

// run runs one command line and returns its exit status.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRootCommand(stdout)
	// Whatever fails before a command runs is wrong usage.
	status := exitUsage
	prepare(root, func() { status = exitFailed })
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetErr(stderr)

	cmd, err := root.ExecuteContextC(ctx)
	if err == nil || errors.Is(err, errOutputClosed) {
		return exitDone
	}
	if child, ok := errors.AsType[childStatus](err); ok {
		return int(child)
	}
	if e, ok := errors.AsType[exitError](err); ok {
		status = e.status
	}
	for i, line := range strings.Split(strings.TrimSpace(err.Error()), "\n") {
		if i == 0 {
			line = "mrpd: " + line
		}
		fmt.Fprintln(stderr, printable(line))
	}
	if status == exitUsage {
		fmt.Fprintf(stderr, "See '%s --help'.\n", cmd.CommandPath())
	} else if hint := advice(err); hint != "" {
		fmt.Fprintln(stderr, hint)
	}
	return status
}

// prepare has every command call starting before it runs, and makes those that
// only group others refuse a word that they do not know.
func prepare(cmd *cobra.Command, starting func()) {
	if body := cmd.RunE; body != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			starting()
			return body(cmd, args)
		}
	} else if cmd.HasParent() && cmd.HasSubCommands() {
		cmd.Args = cobra.ArbitraryArgs
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			var names []string
			for _, sub := range cmd.Commands() {
				names = append(names, sub.Name())
			}
			if len(args) > 0 {
				return usageError("unknown command %q; %s has: %s", args[0], cmd.Name(), strings.Join(names, ", "))
			}
			return usageError("%s needs one of: %s", cmd.Name(), strings.Join(names, ", "))
		}
	}
	for _, sub := range cmd.Commands() {
		prepare(sub, starting)
	}
}

const noTwin = "no-twin"

// withoutTwins is for flags that a command has gained since scripts began to set their twins
// for other commands. MRPD_PREFIX, set for a scan, must not make a delete remove that prefix.
func withoutTwins(cmd *cobra.Command, flags ...string) {
	for _, name := range flags {
		cobra.CheckErr(cmd.Flags().SetAnnotation(name, noTwin, []string{"true"}))
	}
}

// applyEnvironment sets each flag that was not given from its twin.
func applyEnvironment(flags *pflag.FlagSet) error {
	var errs []error
	flags.VisitAll(func(f *pflag.Flag) {
		twin := "MRPD_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
		if value := os.Getenv(twin); value != "" && !f.Changed && f.Name != "help" && f.Annotations[noTwin] == nil {
			if err := flags.Set(f.Name, value); err != nil {
				errs = append(errs, fmt.Errorf("%s: %w", twin, err))
			}
		}
	})
	return errors.Join(errs...)
}

// takes checks the number of a command's arguments, and shows them if it is wrong.
func takes(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return fmt.Errorf("too few arguments; usage: %s", cmd.UseLine())
		case len(args) > most:
			return fmt.Errorf("too many arguments (quote one that has spaces); usage: %s", cmd.UseLine())
		}
		return nil
	}
}

// withoutAdvice keeps only err's words and exit status. It is for commands that call no
// node, where advice would mislead.
func withoutAdvice(err error) error {
	if e, ok := errors.AsType[exitError](err); ok {
		return e
	}
	return errors.New(err.Error())
}

// advice says what to do about err, if there is something to say.
func advice(err error) string {
	if t, ok := errors.AsType[*client.Trimmed](err); ok {
		return "To accept the gap and go on, use --from " + printable(t.Oldest)
	}
	switch {
	case errors.Is(err, syscall.ECONNREFUSED):
		return "Is a node running there? Start a local cluster with 'mrpd dev', or name a node with --addr."
	case errors.Is(err, client.ErrWrongCluster):
		return "Nothing was run in the other cluster. Check that every address of --addr leads to the one that you mean."
	case errors.Is(err, client.ErrDenied):
		return "Give a certificate that has the role with --tls-cert, --tls-key and --tls-ca; 'mrpd certs' makes one."
	case errors.Is(err, client.ErrWrongNode):
		return "Add a node that has the role to --addr; 'mrpd status' lists the nodes and their roles."
	case errors.Is(err, client.ErrOverloaded):
		return "Try again later, or with fewer clients at once."
	case errors.Is(err, client.ErrOutcomeUnknown):
		return "Check whether it took effect before you repeat it; 'mrpd status' shows what is wrong."
	case errors.Is(err, client.ErrUnavailable):
		return "'mrpd status' shows what is wrong; --addr can list several nodes."
	}
	return ""
}

func require(cmd *cobra.Command, flags ...string) {
	for _, name := range flags {
		cobra.CheckErr(cmd.MarkFlagRequired(name))
	}
}
