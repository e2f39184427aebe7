package logcmd

import (
	"context"

	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command"
)

// ListedLogs bounds the logs in a page of a List.
const ListedLogs = 4096

// Listed is a log that holds positions First to End − 1.
type Listed struct {
	Name       string
	First, End uint64
}

// Page returns what a List asks for: the logs of a partition that were made after its first skip.
func (c *Command) Page() (partition int, skip uint32) {
	return int(c.Position >> 32), uint32(c.Position)
}

func (c *Command) planList(l command.Layout) (command.Plan, error) {
	partition, _ := c.Page()
	if partition >= len(l.Partitions) {
		return command.Plan{}, invalid("%d is not a page of the list of logs", c.Position)
	}
	plan := command.Plan{Partitions: []int{partition}, ReadOnly: true, Large: true, Results: ListedLogs * (MaxName + 2*appendedBytes)}
	return plan, l.Level.Require(topology.Level2, "listing the logs")
}

// ListPage returns a page of the logs, and the next page to ask for. The first is zero, and
// so is the one after the last. Logs are never removed, so the pages miss none that existed
// when the first was asked for.
func ListPage(ctx context.Context, via command.Carrier, page uint64) (_ []Listed, next uint64, _ error) {
	c := &Command{Kind: List, Position: page}
	r, err := command.Run(ctx, via, c)
	if err != nil {
		return nil, 0, err
	}
	if len(r.Listed) == ListedLogs {
		return r.Listed, page + ListedLogs, nil
	}
	layout, err := via.Layout(ctx)
	if partition, _ := c.Page(); err == nil && partition+1 < len(layout.Partitions) {
		next = uint64(partition+1) << 32
	}
	return r.Listed, next, err
}
