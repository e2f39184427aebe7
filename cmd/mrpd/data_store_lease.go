package main

import (
	"context"
	"errors"
	"iter"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

func newStoreLeaseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lease",
		Short: "Give keys a time to live",
		Example: `  id=$(mrpd store lease grant 10s)
  mrpd store put workers/1 up --lease $id
  mrpd store lease keep $id`,
	}
	cmd.AddCommand(newLeaseGrantCommand(), newLeaseKeepCommand(), newLeaseRevokeCommand(), newLeaseShowCommand(), newLeaseListCommand())
	return cmd
}

// A jsonLease is a lease as --json prints it.
type jsonLease struct {
	Lease       jsonNumber `json:"lease"`
	TTLMs       int64      `json:"ttl_ms"`
	RemainingMs int64      `json:"remaining_ms"`
	Revision    jsonNumber `json:"revision"`
	Keys        []string   `json:"keys,omitzero"`
	KeysBase64  [][]byte   `json:"keys_base64,omitempty"`
}

func jsonLeaseOf(l client.Lease) jsonLease {
	return jsonLease{Lease: jsonNumber(l.ID), TTLMs: l.TTL.Milliseconds(), RemainingMs: l.Remaining.Milliseconds(), Revision: jsonNumber(l.Revision)}
}

func printLease(s *session, l client.Lease) {
	if s.json {
		s.out.object(jsonLeaseOf(l))
	} else {
		s.out.printf("lease %d: about %v left of %v\n", l.ID, l.Remaining.Round(100*time.Millisecond), l.TTL)
	}
}

func checkTTL(what string, ttl time.Duration) error {
	if ttl < storecmd.MinTTL {
		return usageError("%s must be at least %v", what, storecmd.MinTTL)
	}
	return nil
}

func parseLease(text string) (uint64, error) {
	id, err := strconv.ParseUint(text, 10, 64)
	if err != nil || id == 0 {
		return 0, usageError("%q is not a lease's id, which is a whole number that 'mrpd store lease grant' prints", text)
	}
	return id, nil
}

// leaseCommand is serviceCommand for a command whose one argument is a lease's id.
func leaseCommand(cmd *cobra.Command, body func(ctx context.Context, s *session, id uint64) error) *cobra.Command {
	cmd.Args, cmd.Example = takes(1, 1), "  mrpd store lease "+cmd.Name()+" $id"
	return serviceCommand(cmd, func(ctx context.Context, s *session, args []string) error {
		id, err := parseLease(args[0])
		if err != nil {
			return err
		}
		return body(ctx, s, id)
	})
}

func grant(ctx context.Context, s *session, ttl time.Duration) (client.Lease, error) {
	return request(ctx, s, func(ctx context.Context) (client.Lease, error) { return s.Store().Grant(ctx, ttl) })
}

func revoke(ctx context.Context, s *session, id uint64) (revision uint64, _ error) {
	return request(ctx, s, func(ctx context.Context) (uint64, error) { return s.Store().Revoke(ctx, id) })
}

func newLeaseGrantCommand() *cobra.Command {
	return serviceCommand(&cobra.Command{
		Use:     "grant TTL",
		Short:   "Start a lease, and print its id",
		Long:    "Starts a lease, which ends with its keys once it has not been renewed for TTL.",
		Example: "  mrpd store lease grant 10s\n  mrpd store lease grant 1h --json",
		Args:    takes(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		ttl, err := time.ParseDuration(args[0])
		if err != nil {
			return usageError("%q is not a time to live, such as 10s or 1h", args[0])
		}
		if err := checkTTL("a time to live", ttl); err != nil {
			return err
		}
		lease, err := grant(ctx, s, ttl)
		switch {
		case err != nil:
			return err
		case s.json:
			s.result(jsonLeaseOf(lease))
		default:
			s.out.printf("%d\n", lease.ID)
		}
		return nil
	})
}

func newLeaseKeepCommand() *cobra.Command {
	return leaseCommand(&cobra.Command{
		Use:   "keep ID",
		Short: "Renew a lease until Ctrl-C",
		Long:  "Renews a lease until Ctrl-C, through any outage. The exit status is 3 if it ends.",
	}, func(ctx context.Context, s *session, id uint64) error {
		lease, err := request(ctx, s, func(ctx context.Context) (client.Lease, error) { return s.Store().Renew(ctx, id) })
		if err != nil {
			return err
		}
		printLease(s, lease)
		if err := s.out.flush(); err != nil {
			return err
		}
		for {
			held, err := s.Store().KeepAlive(ctx, id)
			if err == nil {
				<-held.Done()
				err = context.Cause(held)
			}
			switch {
			case ctx.Err() != nil:
				return nil
			case errors.Is(err, client.ErrNoLease), errors.Is(err, client.ErrInvalid), errors.Is(err, client.ErrWrongCluster), errors.Is(err, client.ErrWrongNode):
				return err
			}
			s.cmd.PrintErrln(printable("mrpd: " + err.Error()))
		}
	})
}

func newLeaseRevokeCommand() *cobra.Command {
	return leaseCommand(&cobra.Command{
		Use:   "revoke ID",
		Short: "End a lease now, and delete its keys",
	}, func(ctx context.Context, s *session, id uint64) error {
		revision, err := revoke(ctx, s, id)
		if err == nil && s.json {
			s.result(jsonEntry{Revision: unlessZero(revision)})
		}
		return err
	})
}

func newLeaseShowCommand() *cobra.Command {
	return leaseCommand(&cobra.Command{
		Use:   "show ID",
		Short: "Print a lease's time, and its keys",
		Long:  "Prints a lease's time, and then its keys. The exit status is 3 if it has ended.",
	}, func(ctx context.Context, s *session, id uint64) error {
		lease, err := request(ctx, s, func(ctx context.Context) (client.Lease, error) { return s.Store().Lease(ctx, id) })
		if err != nil {
			return err
		}
		keys, err := request(ctx, s, func(ctx context.Context) ([]string, error) { return collect(s.Store().LeaseKeys(ctx, id)) })
		if err != nil {
			return err
		}
		if !s.json {
			printLease(s, lease)
			return showAll(ctx, s, keys, func(key string) { s.out.line([]byte(key)) })
		}
		j := jsonLeaseOf(lease)
		j.Keys = []string{}
		for _, key := range keys {
			if text, binary := textOrBase64([]byte(key)); text != nil {
				j.Keys = append(j.Keys, key)
			} else {
				j.KeysBase64 = append(j.KeysBase64, binary)
			}
		}
		s.result(j)
		return nil
	})
}

func newLeaseListCommand() *cobra.Command {
	return serviceCommand(&cobra.Command{
		Use:     "list",
		Short:   "Print every lease",
		Example: "  mrpd store lease list --json",
		Args:    takes(0, 0),
	}, func(ctx context.Context, s *session, _ []string) error {
		leases, err := request(ctx, s, func(ctx context.Context) ([]client.Lease, error) { return collect(s.Store().Leases(ctx)) })
		if err != nil {
			return err
		}
		return showAll(ctx, s, leases, func(l client.Lease) { printLease(s, l) })
	})
}

func collect[T any](items iter.Seq2[T, error]) (all []T, _ error) {
	for item, err := range items {
		if err != nil {
			return nil, err
		}
		all = append(all, item)
	}
	return all, nil
}

// leaseFlags adds --ttl and --lease to a write. The function that it returns calls write
// with the lease that they say, or with 0.
func leaseFlags(cmd *cobra.Command) func(_ context.Context, _ *session, write func(lease uint64) error) error {
	ttl := cmd.Flags().Duration("ttl", 0, "delete the key after this long, by a lease of its own")
	given := cmd.Flags().String("lease", "", "delete the key when lease `ID` ends")
	return func(ctx context.Context, s *session, write func(lease uint64) error) error {
		switch hasTTL, hasLease := cmd.Flags().Changed("ttl"), cmd.Flags().Changed("lease"); {
		case hasTTL && hasLease:
			return usageError("give --ttl or --lease, not both")
		case hasLease:
			id, err := parseLease(*given)
			if err != nil {
				return err
			}
			return write(id)
		case !hasTTL:
			return write(0)
		}
		if err := checkTTL("--ttl", *ttl); err != nil {
			return err
		}
		lease, err := grant(ctx, s, *ttl)
		if err != nil {
			return err
		}
		if err = write(lease.ID); err != nil && !errors.Is(err, client.ErrOutcomeUnknown) {
			_, _ = revoke(ctx, s, lease.ID) // if that fails, it ends by itself
		}
		return err
	}
}
