package main

import (
	"errors"
	"fmt"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// addHelp adds --version, help and completion. Root's output must be set already.
func addHelp(root *cobra.Command) {
	root.Version = versionLine()
	root.SetVersionTemplate("{{.Version}}\n")
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		if strings.HasPrefix(err.Error(), "unknown shorthand flag") {
			return fmt.Errorf("%w; put -- before an argument that starts with a dash", err)
		}
		return err
	})

	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Example = "  mrpd help store put"
			cmd.Args = func(_ *cobra.Command, args []string) error {
				if _, rest, err := root.Find(args); err != nil || len(rest) > 0 {
					return fmt.Errorf("there is no command %q; 'mrpd help' lists them", strings.Join(args, " "))
				}
				return nil
			}
		case "completion":
			cmd.Short, cmd.Example = "Print a script that completes commands in your shell", "  source <(mrpd completion bash)"
			for _, shell := range cmd.Commands() {
				shell.Example = fmt.Sprintf("  mrpd completion %s > mrpd.%[1]s", shell.Name())
				generate := shell.RunE
				shell.RunE = func(cmd *cobra.Command, args []string) error {
					if err := generate(cmd, args); !errors.Is(err, syscall.EPIPE) {
						return err
					}
					return errOutputClosed
				}
			}
		}
	}
	addCompletions(root)
}

// choices are the values of the flags that have only a few.
var choices = map[string][]string{
	"reply":      {"auto", "udp", "thrift"},
	"engine":     {"segments", "badger"},
	"log-format": {"text", "json"},
	"log-level":  {"debug", "info", "warn", "error"},
}

// addCompletions has the shell offer a flag's choices, and files only where one fits.
func addCompletions(cmd *cobra.Command) {
	takesFile := strings.Contains(cmd.Use, "FILE") || strings.Contains(cmd.Use, "RECORD")
	if !takesFile && cmd.ValidArgs == nil && cmd.ValidArgsFunction == nil {
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		placeholder, _ := pflag.UnquoteUsage(f)
		directive := cobra.ShellCompDirectiveNoFileComp
		switch strings.ToLower(placeholder) {
		case "file":
			return
		case "folder", "dir":
			directive = cobra.ShellCompDirectiveFilterDirs
		}
		_ = cmd.RegisterFlagCompletionFunc(f.Name, cobra.FixedCompletions(choices[f.Name], directive)) // fails only if it has one
	})
	for _, sub := range cmd.Commands() {
		addCompletions(sub)
	}
}
