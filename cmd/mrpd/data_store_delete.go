package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
)

func newStoreDeleteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "delete [KEY]",
		Aliases: []string{"del"},
		Short:   "Remove a key, or a range of keys",
		Long: `Removes a key. The exit status is 3 if it is absent.

With --prefix, --from or --to, it removes all such keys at one revision, and prints
how many there were.`,
		Example: `  mrpd store delete colour
  mrpd store delete lock --if-version 7
  mrpd store delete --prefix session/`,
		Args: takes(0, 1),
	}
	guard := guardFlag(cmd)
	var r client.Range
	cmd.Flags().StringVar(&r.Prefix, "prefix", "", "every key that starts with `TEXT`")
	cmd.Flags().StringVar(&r.From, "from", "", "every key from `KEY` on")
	cmd.Flags().StringVar(&r.To, "to", "", "every key up to and including `KEY`")
	bounds := []string{"prefix", "from", "to"}
	withoutTwins(cmd, bounds...)
	return serviceCommand(cmd, func(ctx context.Context, s *session, args []string) error {
		ranged := false
		for _, name := range bounds {
			f := cmd.Flags().Lookup(name)
			if f.Changed && f.Value.String() == "" {
				return usageError("--%s is empty, which would delete without that bound; is a variable not set?", name)
			}
			ranged = ranged || f.Changed
		}
		switch {
		case ranged == (len(args) == 1):
			return usageError("give either a KEY, or a range with --prefix, --from or --to")
		case ranged && guard() != nil:
			return usageError("--if-version needs a KEY")
		case ranged:
			return deleteRange(ctx, s, r)
		}
		o, err := do(ctx, s, client.OpDelete(args[0]), guard()...)
		if err == nil && s.json && o.Revision != 0 {
			s.result(jsonEntry{Revision: unlessZero(o.Revision)})
		}
		return err
	})
}

func deleteRange(ctx context.Context, s *session, r client.Range) error {
	o, err := do(ctx, s, client.OpDeleteRange(r))
	switch {
	case err != nil:
		return err
	case s.json:
		s.result(deletedOf(o))
	default:
		s.out.printf("keys deleted: %d\n", o.Deleted)
	}
	return nil
}

// refuseEverything keeps a variable that is not set from emptying the store.
func refuseEverything(r client.Range) error {
	if r == (client.Range{}) {
		return errors.New("its range is empty text, which would delete every key")
	}
	return nil
}

func newStoreCompactCommand() *cobra.Command {
	return serviceCommand(&cobra.Command{
		Use:   "compact REVISION|now",
		Short: "Drop the history before a revision",
		Long: `Drops the store's history before a revision, to free memory early. No key changes.
Reads, scans and watches that need an earlier revision fail from then on.`,
		Example: `  mrpd store compact now
  mrpd store compact "$(mrpd store put colour blue --json | jq -r .revision)"`,
		Args: takes(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		var given revisionValue
		if args[0] != "now" {
			if err := given.Set(args[0]); err != nil {
				return usageError(`%.40q is not "now", and %w`, args[0], err)
			}
		}
		revision, err := request(ctx, s, func(ctx context.Context) (uint64, error) {
			revision := uint64(given)
			if revision == 0 {
				page, err := s.Store().Page(ctx, client.Range{Limit: 1, PerPartition: true})
				if err != nil {
					return 0, err
				}
				revision = max(page.Revision, 1) // it is 0 below feature level 2, where Compact says so
			}
			return revision, s.Store().Compact(ctx, revision)
		})
		switch {
		case err != nil:
			return err
		case s.json:
			s.result(jsonEntry{Revision: unlessZero(revision)})
		default:
			s.out.printf("compacted to revision %d\n", revision)
		}
		return nil
	})
}
