package main

import (
	"cmp"
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/mrpd/mrpd/client"
)

func newLogListCommand() *cobra.Command {
	return serviceCommand(&cobra.Command{
		Use:     "list",
		Short:   "Print each log's name and bounds",
		Long:    "Prints the logs that have been appended to, by name. Each holds positions FIRST to END - 1.",
		Example: "  mrpd log list --json",
		Args:    takes(0, 0),
	}, func(ctx context.Context, s *session, _ []string) error {
		logs, err := request(ctx, s, func(ctx context.Context) (logs []client.LogInfo, _ error) {
			for log, err := range s.Log().List(ctx) {
				if err != nil {
					return nil, err
				}
				logs = append(logs, log)
			}
			return logs, nil
		})
		if err != nil {
			return err
		}
		slices.SortFunc(logs, func(a, b client.LogInfo) int { return cmp.Compare(a.Name, b.Name) })
		rows := [][]any{{"LOG", "FIRST", "END"}}
		for _, log := range logs {
			if !s.json {
				rows = append(rows, []any{log.Name, log.First, log.End})
				continue
			}
			text, base64 := textOrBase64([]byte(log.Name))
			s.out.object(struct {
				Log       *string `json:"log,omitempty"`
				LogBase64 []byte  `json:"log_base64,omitempty"`
				First     uint64  `json:"first"`
				End       uint64  `json:"end"`
			}{text, base64, log.First, log.End})
		}
		if len(rows) > 1 {
			s.out.table(rows)
		}
		return nil
	})
}
