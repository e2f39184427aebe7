package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/internal/check/verify"
)

func newVerifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify",
		Short: "Check order, exactly-once and linearizability on a live cluster",
		Long: `Run concurrent requests against the store and the log, and check every answer.
Nodes may fail meanwhile. Its keys and logs start with mrpd-verify/, and it empties
them at the end. Messages cannot be removed, so it multicasts only with --group.`,
		Example: `  mrpd verify --addr 127.0.0.1:7201,127.0.0.1:7202,127.0.0.1:7203
  mrpd verify --group 1,2 --duration 1h --rate 50`,
		Args: takes(0, 0),
	}
	var cfg verify.Config
	groups := cmd.Flags().String("group", "", "also multicast to these groups, as `G[,G…]`; their readers will see the messages")
	progress := cmd.Flags().Bool("progress", false, "print a workload's tally after each of its rounds")
	cmd.Flags().DurationVar(&cfg.Duration, "duration", 10*time.Second, "how long to run")
	cmd.Flags().IntVar(&cfg.Callers, "clients", 6, "`N` callers in each workload")
	cmd.Flags().IntVar(&cfg.Rate, "rate", 500, "about `N` requests a second in each workload, or 0 for no limit")
	cmd.Flags().DurationVar(&cfg.Patience, "patience", time.Minute, "how long an outage, or the check of a round, may last")
	return clientCommand(replyFlag(cmd), func(ctx context.Context, s *session, _ []string) (err error) {
		switch cfg.Client, cfg.Timeout = s.config, s.timeout; {
		case cfg.Duration <= 0 || cfg.Patience <= 0:
			return usageError("--duration and --patience must be above zero")
		case cfg.Callers < 1 || cfg.Callers > verify.MaxCallers:
			return usageError("--clients must be from 1 to %d; for more, start several runs", verify.MaxCallers)
		case cfg.Rate != 0 && (cfg.Rate < verify.MinRate*cfg.Callers || cfg.Rate > 1e6):
			return usageError("--rate must be 0, or from %d to 1000000 with %d clients", verify.MinRate*cfg.Callers, cfg.Callers)
		case *groups != "":
			if cfg.Groups, err = parseGroups(*groups, s.groupNamed); err != nil {
				return err
			}
		}
		cfg.Skipped = func(why error) { cmd.PrintErrln("Skipped:", why) }
		if *progress {
			cfg.Progress = func(t verify.Tally) {
				printChecked(s, t)
				_ = s.out.flush() // the last flush reports it
			}
		}
		if isTerminal(cmd.ErrOrStderr()) {
			cmd.PrintErrf("Verifying for %v…\n", cfg.Duration)
		}
		tallies, err := verify.Run(ctx, cfg)
		for _, t := range tallies {
			printChecked(s, t)
		}
		if err == nil && !s.json {
			s.out.printf("passed\n")
		}
		_ = s.out.flush() // a closed pipe must not hide the verdict
		return err
	})
}

func printChecked(s *session, t verify.Tally) {
	if s.json {
		s.out.object(t)
		return
	}
	s.out.printf("%-10s checked %d operations (%d writes, %d across partitions) in %d rounds; %d unknown, %d failed\n",
		t.Workload, t.Operations, t.Writes, t.Spanning, t.Rounds, t.Unknown, t.Failed)
}
