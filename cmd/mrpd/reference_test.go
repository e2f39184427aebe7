package main

import (
	"cmp"
	"flag"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var writeReference = flag.Bool("write-reference", false, "write docs/commands.md from the commands' help")

const (
	referencePage = "../../docs/commands.md"
	referenceHead = "# Command reference\n\n<!-- Made from the commands' help; see CONTRIBUTING.md. Do not edit. -->\n\n" +
		"`mrpd COMMAND --help` prints the same, with examples. [Command line](cli.md) has exit statuses, input and output.\n" +
		"Flags that many commands take are under [Shared flags](#shared-flags).\n"
	// sharedBy is how many commands must have the very same flag for it to be listed once.
	sharedBy = 6
)

func TestCommandReferenceIsCurrent(t *testing.T) {
	want := reference(newRootCommand(io.Discard))
	if *writeReference {
		if err := os.WriteFile(referencePage, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(referencePage); err != nil || string(got) != want {
		t.Errorf("docs/commands.md is out of date (%v); run go test ./cmd/mrpd -run CommandReference -write-reference", err)
	}
}

// reference returns the page for root's commands.
func reference(root *cobra.Command) string {
	takers := map[string][]*cobra.Command{} // by a flag's row
	for _, cmd := range leaves(root) {
		for _, row := range flagRows(cmd) {
			takers[row] = append(takers[row], cmd)
		}
	}
	maps.DeleteFunc(takers, func(_ string, cmds []*cobra.Command) bool { return len(cmds) < sharedBy })

	var page strings.Builder
	page.WriteString(referenceHead + "\n| Command | Does |\n| --- | --- |\n")
	for _, cmd := range root.Commands() {
		fmt.Fprintf(&page, "| [`%s`](#mrpd-%[1]s) | %s |\n", cmd.Name(), cmd.Short)
	}
	for _, cmd := range root.Commands() {
		describeCommand(&page, cmd, "##", takers)
	}
	page.WriteString("\n## Shared flags\n\n| Flag | Default | Means | Taken by |\n| --- | --- | --- | --- |\n")
	for _, row := range slices.Sorted(maps.Keys(takers)) {
		fmt.Fprintf(&page, "%s %s |\n", row, strings.Join(shortestNames(root, takers[row]), ", "))
	}
	return page.String()
}

// groupsOthers is false for completion, whose subcommands differ only in the shell's name.
func groupsOthers(cmd *cobra.Command) bool { return cmd.HasSubCommands() && cmd.Name() != "completion" }

func leaves(cmd *cobra.Command) (all []*cobra.Command) {
	if !groupsOthers(cmd) {
		return []*cobra.Command{cmd}
	}
	for _, sub := range cmd.Commands() {
		all = append(all, leaves(sub)...)
	}
	return all
}

func describeCommand(page io.Writer, cmd *cobra.Command, heading string, shared map[string][]*cobra.Command) {
	fmt.Fprintf(page, "\n%s %s\n\n", heading, cmd.CommandPath())
	if groupsOthers(cmd) {
		fmt.Fprintln(page, cmp.Or(cmd.Long, cmd.Short+"."))
		for _, sub := range cmd.Commands() {
			describeCommand(page, sub, heading+"#", shared)
		}
		return
	}
	usage, text := strings.Replace(cmd.UseLine(), " [flags]", "", 1), cmp.Or(cmd.Long, cmd.Short+".")
	if cmd.HasSubCommands() {
		var names []string
		for _, sub := range cmd.Commands() {
			names = append(names, sub.Name())
		}
		usage, text = usage+" "+strings.Join(names, "|"), cmd.Short+"."
	}
	fmt.Fprintf(page, "    %s\n\n%s\n", usage, strings.TrimSpace(text))
	for _, alias := range cmd.Aliases {
		fmt.Fprintf(page, "Its other name is `%s`.\n", alias)
	}
	if own := slices.DeleteFunc(flagRows(cmd), func(row string) bool { return shared[row] != nil }); len(own) > 0 {
		fmt.Fprintf(page, "\n| Flag | Default | Means |\n| --- | --- | --- |\n%s\n", strings.Join(own, "\n"))
	}
}

func flagRows(cmd *cobra.Command) (rows []string) {
	cell := strings.NewReplacer("|", `\|`).Replace
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		placeholder, usage := pflag.UnquoteUsage(f)
		name, preset := strings.TrimSpace("--"+f.Name+" "+placeholder), ""
		if f.Shorthand != "" {
			name += ", -" + f.Shorthand
		}
		if !slices.Contains([]string{"", "0", "0s", "false", "[]"}, f.DefValue) {
			preset = "`" + f.DefValue + "` "
		}
		rows = append(rows, fmt.Sprintf("| `%s` | %s| %s |", cell(name), preset, cell(usage)))
	})
	return rows
}

// shortestNames names those of cmds that are under group. A group stands for its commands if all of them are there.
func shortestNames(group *cobra.Command, cmds []*cobra.Command) (names []string) {
	if !slices.ContainsFunc(leaves(group), func(c *cobra.Command) bool { return !slices.Contains(cmds, c) }) {
		return []string{"`" + strings.TrimPrefix(group.CommandPath(), "mrpd ") + "`"}
	}
	for _, sub := range group.Commands() {
		names = append(names, shortestNames(sub, cmds)...)
	}
	return names
}
