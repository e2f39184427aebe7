package main

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/spf13/cobra"
)

func newBenchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "bench",
		Short:   "Measure throughput and latency",
		Example: "  mrpd bench multicast --size 1024 --clients 512\n  mrpd bench put --clients 1",
	}
	cmd.AddCommand(newBenchMulticastCommand(), newBenchPutCommand(), newBenchGetCommand(), newBenchAppendCommand())
	return cmd
}

func newBenchMulticastCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "multicast",
		Short: "Measure multicasts of random bytes, which stay in the group",
		Example: `  mrpd bench multicast --size 1024 --clients 512
  mrpd bench multicast --group 1,2,3 --duration 30s --json`,
	}
	list := cmd.Flags().String("group", "1", "the group `G` to send to; with a list, callers take one each in turn")
	cmd.PreRunE = func(*cobra.Command, []string) error { // before a node is called, as far as that can be told
		_, err := parseGroups(*list, func(string) (uint32, error) { return 0, nil })
		return err
	}
	return benchCommand(cmd, func(_ context.Context, s *session, _ load) (operation, error) {
		groups, err := parseGroups(*list, s.groupNamed)
		if err != nil {
			return nil, err
		}
		return func(ctx context.Context, caller int, payload []byte) error {
			_, err := s.Multicast(ctx, groups[caller%len(groups)], payload)
			return err
		}, nil
	})
}

// benchCommand makes cmd a benchmark of the operation that setup returns.
func benchCommand(cmd *cobra.Command, setup func(context.Context, *session, load) (operation, error)) *cobra.Command {
	const maxCallers = 100_000
	var l load
	cmd.Args = takes(0, 0)
	cmd.Flags().IntVar(&l.size, "size", 1024, "`BYTES` in each request")
	cmd.Flags().IntVar(&l.callers, "clients", 64, "`N` callers, each with one request outstanding")
	cmd.Flags().DurationVar(&l.duration, "duration", 10*time.Second, "how long to run")
	return clientCommand(cmd, func(ctx context.Context, s *session, _ []string) error {
		switch l.timeout = s.timeout; {
		case l.size < 0:
			return usageError("--size cannot be negative")
		case l.callers < 1 || l.callers > maxCallers:
			return usageError("--clients must be from 1 to %d", maxCallers)
		case l.duration <= 0:
			return usageError("--duration must be above zero")
		}
		limit, err := request(ctx, s, s.MessageLimit)
		if err != nil {
			return err
		}
		if l.size > limit {
			return fmt.Errorf("--size is over the cluster's limit of %d bytes", limit)
		}
		op, err := setup(ctx, s, l)
		if err != nil {
			return err
		}
		if isTerminal(cmd.ErrOrStderr()) {
			cmd.PrintErrf("Running %d callers for %v…\n", l.callers, l.duration)
		}
		t := l.run(ctx, op)
		if t.latency.TotalCount() == 0 && t.firstErr != nil {
			return t.firstErr
		}
		printTally(s, l, t)
		if err := s.out.flush(); t.firstErr == nil {
			return err
		}
		return fmt.Errorf("%d requests failed; the first: %w", t.errors, t.firstErr)
	})
}

func printTally(s *session, l load, t *tally) {
	ms := func(percentile float64) float64 { return float64(t.latency.ValueAtPercentile(percentile)) / 1000 }
	ops := t.latency.TotalCount()
	rate := float64(ops) / t.elapsed.Seconds()
	if s.json {
		s.out.object(struct {
			Rate    float64 `json:"ops_per_sec"`
			P50     float64 `json:"p50_ms"`
			P99     float64 `json:"p99_ms"`
			Max     float64 `json:"max_ms"`
			Errors  int     `json:"errors"`
			Ops     int64   `json:"ops"`
			Seconds float64 `json:"seconds"`
			Size    int     `json:"size"`
			Clients int     `json:"clients"`
		}{math.Round(rate*10) / 10, ms(50), ms(99), ms(100), t.errors, ops, t.elapsed.Round(time.Millisecond).Seconds(), l.size, l.callers})
		return
	}
	s.out.table([][]any{
		{"requests", fmt.Sprintf("%d of %s in %v, from %d callers", ops, formatBytes(l.size), t.elapsed.Round(time.Millisecond), l.callers)},
		{"throughput", fmt.Sprintf("%.0f/s, %s/s", rate, formatBytes(int64(rate*float64(l.size))))},
		{"latency", fmt.Sprintf("p50 %.2f ms, p99 %.2f ms, max %.2f ms", ms(50), ms(99), ms(100))},
		{"errors", t.errors},
	})
}
