package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"
)

// keysFlag adds --keys, and returns a function that gives the keys for a load.
func keysFlag(cmd *cobra.Command) func(load) []string {
	const usual, usualBytes, most = 10_000, 64 << 20, 10_000_000
	count := cmd.Flags().Int("keys", 0, "use `N` keys, bench/0 and so on (default 10000, or as many as hold 64 MiB)")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if cmd.Flags().Changed("keys") && (*count < 1 || *count > most) {
			return usageError("--keys must be from 1 to %d", most)
		}
		return nil
	}
	return func(l load) []string {
		if !cmd.Flags().Changed("keys") {
			*count = min(usual, max(usualBytes/max(l.size, 1), 1))
		}
		return benchNames(*count)
	}
}

func benchNames(n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprint("bench/", i)
	}
	return names
}

func newBenchPutCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put",
		Short: "Measure puts to random keys under bench/, which stay in the store",
		Example: `  mrpd bench put --size 1024 --clients 512
  mrpd bench put --clients 1 --reply thrift --json`,
	}
	keysFor := keysFlag(cmd)
	return benchCommand(replyFlag(cmd), func(_ context.Context, s *session, l load) (operation, error) {
		keys := keysFor(l)
		return func(ctx context.Context, _ int, payload []byte) error {
			_, err := s.Store().Put(ctx, keys[mathrand.N(len(keys))], payload)
			return err
		}, nil
	})
}

func newBenchGetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "get",
		Short:   "Measure linearizable reads of random keys under bench/, which it writes first",
		Example: "  mrpd bench get --size 1024 --clients 512",
	}
	keysFor := keysFlag(cmd)
	return benchCommand(replyFlag(cmd), func(ctx context.Context, s *session, l load) (operation, error) {
		keys := keysFor(l)
		return func(ctx context.Context, _ int, _ []byte) error {
			e, err := s.Store().Read(ctx, keys[mathrand.N(len(keys))])
			if err == nil && len(e.Value) != l.size {
				return fmt.Errorf("key %s has %d bytes, not %d: something else is writing it", e.Key, len(e.Value), l.size)
			}
			return err
		}, fill(ctx, s, keys, l.size)
	})
}

// fill gives each key a random value.
func fill(ctx context.Context, s *session, keys []string, size int) error {
	writing, running := errgroup.WithContext(ctx)
	writing.SetLimit(min(512, 1+(16<<20)/(size+1)))
	for i := 0; i < len(keys) && running.Err() == nil; i++ {
		writing.Go(func() error {
			value := make([]byte, size)
			_, _ = rand.Read(value) // it never fails
			_, err := request(running, s, func(ctx context.Context) (uint64, error) { return s.Store().Put(ctx, keys[i], value) })
			return err
		})
	}
	return cmp.Or(writing.Wait(), ctx.Err())
}

func newBenchAppendCommand() *cobra.Command {
	const most = 100_000
	cmd := &cobra.Command{
		Use:     "append",
		Short:   "Measure appends to logs under bench/, which stay until they are trimmed",
		Example: "  mrpd bench append --size 1024 --clients 512 --logs 1",
	}
	count := cmd.Flags().Int("logs", 8, "use `N` logs, bench/0 and so on; callers take one each in turn")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if *count < 1 || *count > most {
			return usageError("--logs must be from 1 to %d", most)
		}
		return nil
	}
	return benchCommand(replyFlag(cmd), func(_ context.Context, s *session, _ load) (operation, error) {
		logs := benchNames(*count)
		return func(ctx context.Context, caller int, payload []byte) error {
			_, err := s.Log().Append(ctx, logs[caller%len(logs)], payload)
			return err
		}, nil
	})
}
