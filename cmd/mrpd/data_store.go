package main

import (
	"context"
	"errors"
	"fmt"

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
		newStoreWriteCommand("insert", "Write a key that is absent", (*client.Store).Insert),
		newStoreWriteCommand("update", "Write a key that is present", (*client.Store).Update),
		newStoreWriteCommand("put", "Write a key, present or not", (*client.Store).Put),
		newStoreDeleteCommand(), newStoreScanCommand(), newStoreTxnCommand(), newStoreImportCommand(), newStoreExportCommand(),
	)
	return cmd
}

func newStoreReadCommand() *cobra.Command {
	return serviceCommand(&cobra.Command{
		Use:   "read KEY",
		Short: "Print a key's value",
		Long: `Prints the value's bytes, exactly. On a terminal, control characters are escaped
and a newline is added. The exit status is 3 if the key is absent.`,
		Example: `  mrpd store read colour
  mrpd store read colour --json
  mrpd store read photo > photo.jpg`,
		Args: takes(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		e, err := request(ctx, s, func(ctx context.Context) (client.Entry, error) { return s.Store().Read(ctx, args[0]) })
		switch {
		case err != nil:
			return err
		case s.json:
			s.out.object(entryOf(e))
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

type storeWrite func(*client.Store, context.Context, string, []byte, ...client.IfVersion) (uint64, error)

func newStoreWriteCommand(name, short string, write storeWrite) *cobra.Command {
	cmd := &cobra.Command{
		Use:   name + " KEY [VALUE]",
		Short: short,
		Long: short + `, and print its new version. Without VALUE, the value is
all of standard input, byte for byte.`,
		Example: "  mrpd store " + name + " colour blue\n  mrpd store " + name + " photo < photo.jpg\n  mrpd store " + name + " --json -- balance -5",
		Args:    takes(1, 2),
	}
	guard := guardFlag(cmd)
	return serviceCommand(cmd, func(ctx context.Context, s *session, args []string) error {
		value, err := valueOrInput(ctx, s, args[1:])
		if err != nil {
			return err
		}
		version, err := request(ctx, s, func(ctx context.Context) (uint64, error) { return write(s.Store(), ctx, args[0], value, guard()...) })
		switch {
		case err != nil:
			return err
		case s.json:
			s.out.printf(`{"version":%d}`+"\n", version)
		default:
			s.out.printf("version %d\n", version)
		}
		return nil
	})
}

func newStoreDeleteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "delete KEY",
		Short: "Remove a key",
		Long:  "Removes a key. The exit status is 3 if it is absent.",
		Example: `  mrpd store delete colour
  mrpd store delete lock --if-version 7`,
		Args: takes(1, 1),
	}
	guard := guardFlag(cmd)
	return serviceCommand(cmd, func(ctx context.Context, s *session, args []string) error {
		_, err := request(ctx, s, func(ctx context.Context) (any, error) { return nil, s.Store().Delete(ctx, args[0], guard()...) })
		return err
	})
}

// rangeFlags adds the flags that scan and export share.
func rangeFlags(cmd *cobra.Command) *client.Range {
	r := new(client.Range)
	cmd.Flags().StringVar(&r.Prefix, "prefix", "", "only keys that start with `TEXT`")
	cmd.Flags().BoolVar(&r.PerPartition, "per-partition", false, "if the store has no shared ring, accept pages that are atomic in each partition only")
	return r
}

func newStoreScanCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scan [FROM [TO]]",
		Short: "Print keys and values in key order",
		Long: `Prints each key from FROM to TO, both included, with a tab and its value. Each
page of 1 MiB is atomic across partitions.`,
		Example: `  mrpd store scan
  mrpd store scan a m --limit 10
  mrpd store scan --prefix user/ --json`,
		Args: takes(0, 2),
	}
	r := rangeFlags(cmd)
	cmd.Flags().IntVar(&r.Limit, "limit", 0, "stop after `N` keys")
	return serviceCommand(cmd, func(ctx context.Context, s *session, args []string) error {
		if cmd.Flags().Changed("limit") && r.Limit < 1 {
			return usageError("--limit must be at least 1")
		}
		args = append(args, "", "")
		r.From, r.To = args[0], args[1]
		return scan(ctx, s, *r, func(e client.Entry) {
			if s.json {
				s.out.object(entryOf(e))
			} else {
				s.out.line(append([]byte(e.Key+"\t"), e.Value...))
			}
		})
	})
}

// scan shows a range, with --timeout for each page.
func scan(ctx context.Context, s *session, r client.Range, show func(client.Entry)) error {
	for {
		var next string
		page, err := request(ctx, s, func(ctx context.Context) (page []client.Entry, err error) {
			page, next, err = s.Store().ScanPage(ctx, r)
			return page, err
		})
		if err == nil {
			err = showAll(ctx, s, page, show)
		}
		if err != nil && r.From != "" && !errors.Is(err, client.ErrInvalid) {
			return fmt.Errorf("the scan is incomplete from key %.200q on: %w", r.From, err)
		}
		if err != nil || next == "" || r.Limit > 0 && len(page) == r.Limit {
			return err
		}
		r.From, r.Limit = next, max(r.Limit-len(page), 0)
	}
}
