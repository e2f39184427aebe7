package suite

import (
	"context"
	"errors"
	"fmt"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
)

// follow measures the time from a synced send to its delivery at a following reader.
func (c *comparison) follow(ctx context.Context) (string, error) {
	c.filling(synced.callers, synced.size)
	names := []string{"mrpd"}
	contenders := []contender{func(ctx context.Context) (_ trial, err error) {
		m, err := c.Lab.StartMrpd(ctx, c.groupFile(synced))
		if err != nil {
			return trial{}, err
		}
		defer closing(m, &err)
		return c.atHalfLoad(ctx, "follow mrpd", m, func() (load.Feed, error) { return m.Group(ctx, 1, 1) })
	}}
	if !c.alone {
		connections, err := c.bestConnections(ctx, synced)
		if err != nil {
			return "", err
		}
		names = append(names, fmt.Sprintf("NATS, connections: %d", connections))
		contenders = append(contenders, func(ctx context.Context) (_ trial, err error) {
			peer, err := c.Peers.NATS(ctx, false, c.keep(synced))
			if err != nil {
				return trial{}, err
			}
			defer closing(peer, &err)
			return c.atHalfLoad(ctx, "follow NATS", peer, func() (load.Feed, error) { return peer.Connect(ctx, connections) })
		})
	}
	results, err := c.interleave(ctx, contenders...)
	if err != nil {
		return "", err
	}
	t := report.Table{{"From send to delivery", "Messages/s", "p50, ms", "p99, ms"}}
	for i, ts := range results {
		t.Add(names[i], spread(ts.rate()), spread(ts.millis(0.5)), spread(ts.millis(0.99)))
	}
	return fmt.Sprintf("%v\n%s\n\n%s", t, c.method(), caveats("Following", results...)), nil
}

// atHalfLoad finds a cluster's peak, and then offers half of it while a reader follows.
// The reader has connections of its own.
func (c *comparison) atHalfLoad(ctx context.Context, name string, cluster system.Cluster, connect func() (load.Feed, error)) (trial, error) {
	writer, err1 := connect()
	reader, err2 := connect()
	if err := errors.Join(err1, err2); err != nil {
		return trial{}, err
	}
	peak, err := c.measure(ctx, name+" peak", cluster, synced.callers, load.Appends(writer, synced.callers, synced.size, c.keep(synced)))
	if err != nil {
		return trial{}, err
	}
	record, err := load.Followed(ctx, writer, reader, synced.callers, synced.size, peak.Rate()/2, c.warmup+c.duration)
	t := trial{Window: record.Window(c.warmup, c.warmup+c.duration), failed: record.Failed, readBack: 1}
	c.logf("%-32s %8.0f/s  p50 %.2f ms  p99 %.2f ms", name, t.Rate(), t.Millis(0.5), t.Millis(0.99))
	return t, err
}
