package main

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/internal/base"
	"github.com/mrpd/mrpd/thrift"
)

func newVersionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  mrpd version",
		Args:    takes(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			out := newOutput(cmd)
			out.printf("%s\n", versionLine())
			return out.flush()
		},
	}
}

func versionLine() string {
	return fmt.Sprintf("mrpd %s (%s, %s/%s)", base.Version(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
}

func newIDLCommand() *cobra.Command {
	files := map[string]string{"mrpd": thrift.Native, "uringpaxos": thrift.URingPaxos}
	return &cobra.Command{
		Use:   "idl [mrpd|uringpaxos]",
		Short: "Print the Thrift IDL, to generate a client in any language",
		Example: `  mrpd idl > mrpd.thrift && thrift --gen py mrpd.thrift
  mrpd idl uringpaxos > uringpaxos.thrift`,
		Args:      takes(0, 1),
		ValidArgs: []string{"mrpd", "uringpaxos"},
		RunE: func(cmd *cobra.Command, args []string) error {
			text, ok := files[append(args, "mrpd")[0]]
			if !ok {
				return usageError("there is no IDL %q; choose mrpd or uringpaxos", args[0])
			}
			out := newOutput(cmd)
			out.printf("%s", text)
			return out.flush()
		},
	}
}
