package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
)

// rangeFlags adds the flags that scan and export share, and returns a function that gives
// what they say.
func rangeFlags(cmd *cobra.Command) func() client.Range {
	prefix := cmd.Flags().String("prefix", "", "only keys that start with `TEXT`")
	perPartition := cmd.Flags().Bool("per-partition", false, "if the store has no shared ring, accept a result that is atomic in each partition only")
	revision := revisionFlag(cmd, "revision", "read the store as it was at revision `R`; exit with 3 if history starts later")
	return func() client.Range {
		return client.Range{Prefix: *prefix, PerPartition: *perPartition, Revision: *revision}
	}
}

func newStoreScanCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scan [FROM [TO]]",
		Short: "Print keys and values in key order",
		Long: `Prints each key from FROM to TO, both included, with a tab and its value. The
whole scan is one snapshot. If it outlasts the store's history, it stops and the
exit status is 3.`,
		Example: `  mrpd store scan
  mrpd store scan a m --limit 10
  mrpd store scan --prefix user/ --json
  mrpd store scan --prefix user/ --count`,
		Args: takes(0, 2),
	}
	span := rangeFlags(cmd)
	limit := cmd.Flags().Int("limit", 0, "stop after `N` keys")
	keysOnly := cmd.Flags().Bool("keys-only", false, "leave the values out")
	counting := cmd.Flags().Bool("count", false, "print only how many keys there are")
	withoutTwins(cmd, "count")
	return serviceCommand(cmd, func(ctx context.Context, s *session, args []string) error {
		args = append(args, "", "")
		r := span()
		r.From, r.To, r.Limit, r.KeysOnly = args[0], args[1], *limit, *keysOnly
		switch {
		case cmd.Flags().Changed("limit") && r.Limit < 1:
			return usageError("--limit must be at least 1")
		case *counting && r.Limit > 0:
			return usageError("--count counts the whole range, so it takes no --limit")
		case *counting:
			return countKeys(ctx, s, r)
		}
		return scan(ctx, s, r, func(e client.Entry) {
			switch {
			case s.json:
				s.out.object(scannedOf(e, r.KeysOnly))
			case r.KeysOnly:
				s.out.line([]byte(e.Key))
			default:
				s.out.line(append([]byte(e.Key+"\t"), e.Value...))
			}
		})
	})
}

func countKeys(ctx context.Context, s *session, r client.Range) error {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	keys, revision, err := s.Store().Count(ctx, r)
	switch {
	case err != nil:
		return err
	case s.json:
		s.result(struct {
			Count    int        `json:"count"`
			Revision jsonNumber `json:"revision"`
		}{keys, jsonNumber(revision)})
	default:
		s.out.printf("%d\n", keys)
	}
	return nil
}

// scan shows a range as of one revision, with --timeout for each page.
func scan(ctx context.Context, s *session, r client.Range, show func(client.Entry)) error {
	for {
		page, err := request(ctx, s, func(ctx context.Context) (client.Page, error) { return s.Store().Page(ctx, r) })
		if err == nil {
			err = showAll(ctx, s, page.Entries, show)
		}
		if err != nil && r.From != "" && !errors.Is(err, client.ErrInvalid) {
			return fmt.Errorf("the scan is incomplete from key %.200q on: %w", r.From, err)
		}
		if err != nil || page.Next == "" || r.Limit > 0 && len(page.Entries) == r.Limit {
			return err
		}
		r.From, r.Revision, r.Limit = page.Next, page.Revision, max(r.Limit-len(page.Entries), 0)
	}
}
