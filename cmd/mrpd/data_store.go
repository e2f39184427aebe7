package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
)

func newStoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "store",
		Short: "Read and write the key-value store",
		Example: `  mrpd store put colour blue
  mrpd store read colour
  mrpd store scan --prefix col`,
	}
	cmd.AddCommand(
		newStoreReadCommand(),
		newStoreWriteCommand("insert", "Write a key that is absent", client.OpInsert),
		newStoreWriteCommand("update", "Write a key that is present", client.OpUpdate),
		newStoreWriteCommand("put", "Write a key, present or not", client.OpPut, "set"),
		newStoreDeleteCommand(), newStoreScanCommand(), newStoreTxnCommand(), newStoreImportCommand(), newStoreExportCommand(),
		newStorePartitionsCommand(), newStoreCompactCommand(), newStoreWatchCommand(), newStoreLeaseCommand(), newStoreLockCommand(),
	)
	return cmd
}

func newStoreReadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "read KEY",
		Aliases: []string{"get"},
		Short:   "Print a key's value",
		Long: `Prints the value's bytes, exactly. On a terminal, control characters are escaped
and a newline is added. The exit status is 3 if the key is absent, or history starts
after --revision.`,
		Example: `  mrpd store read colour
  mrpd store read colour --json
  mrpd store read photo > photo.jpg`,
		Args: takes(1, 1),
	}
	revision := revisionFlag(cmd, "revision", "read the key as it was at revision `R`")
	return serviceCommand(cmd, func(ctx context.Context, s *session, args []string) error {
		e, err := request(ctx, s, func(ctx context.Context) (client.Entry, error) { return s.Store().ReadAt(ctx, args[0], *revision) })
		switch {
		case err != nil:
			return err
		case s.json:
			s.result(entryOf(e))
		default:
			s.out.value(e.Value)
		}
		return nil
	})
}

// guardFlag adds --if-version, and returns a function that gives what it says.
func guardFlag(cmd *cobra.Command) func() []client.IfVersion {
	version := cmd.Flags().Uint64("if-version", 0, "only if the key is at version `N`, or absent for 0; otherwise exit with 3")
	return func() []client.IfVersion {
		if !cmd.Flags().Changed("if-version") {
			return nil
		}
		return []client.IfVersion{client.IfVersion(*version)}
	}
}

// do runs one operation under --timeout.
func do(ctx context.Context, s *session, op client.Op, guard ...client.IfVersion) (client.Outcome, error) {
	return request(ctx, s, func(ctx context.Context) (client.Outcome, error) { return s.Store().Do(ctx, op, guard...) })
}

func newStoreWriteCommand(name, short string, write func(key string, value []byte) client.Op, aliases ...string) *cobra.Command {
	cmd := &cobra.Command{
		Use:     name + " KEY [VALUE]",
		Aliases: aliases,
		Short:   short,
		Long: short + `, and print its new version. Without VALUE, the value is
all of standard input, byte for byte. With --json it prints the revision too.`,
		Example: "  mrpd store " + name + " colour blue\n  mrpd store " + name + " photo < photo.jpg\n  mrpd store " + name + " --json -- balance -5",
		Args:    takes(1, 2),
	}
	guard, underLease := guardFlag(cmd), leaseFlags(cmd)
	return serviceCommand(cmd, func(ctx context.Context, s *session, args []string) error {
		value, err := valueOrInput(ctx, s, args[1:])
		if err != nil {
			return err
		}
		var o client.Outcome
		err = underLease(ctx, s, func(lease uint64) (err error) {
			o, err = do(ctx, s, write(args[0], value).WithLease(lease), guard()...)
			return err
		})
		switch {
		case err != nil:
			return err
		case s.json:
			s.result(jsonEntry{Version: new(jsonVersion(o.Version)), Revision: unlessZero(o.Revision), Lease: unlessZero(o.Lease)})
		default:
			s.out.printf("version %d\n", o.Version)
		}
		return nil
	})
}
