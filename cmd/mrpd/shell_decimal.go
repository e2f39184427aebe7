package main

import (
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// readDecimals has every integer flag of cmd and its subcommands read 010 as ten, as the
// cluster file and the commands' arguments do. pflag by itself takes it for octal.
func readDecimals(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if strings.HasPrefix(strings.TrimPrefix(f.Value.Type(), "u"), "int") {
			f.Value = decimalValue{f.Value}
		}
	})
	for _, sub := range cmd.Commands() {
		readDecimals(sub)
	}
}

type decimalValue struct{ pflag.Value }

// leadingZeros matches those before a digit, so it leaves 0 and 0x10 alone.
var leadingZeros = regexp.MustCompile(`^([+-]?)0[0_]*([0-9])`)

func (v decimalValue) Set(text string) error {
	return v.Value.Set(leadingZeros.ReplaceAllString(text, "$1$2"))
}
