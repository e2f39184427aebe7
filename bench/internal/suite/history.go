package suite

import (
	"context"
	"fmt"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
)

// A holding is the memory of the largest node, in bytes.
type holding struct{ peakRSS, heap int64 }

// history overwrites as much data as the history of the store's two partitions may hold. A store with
// next to no history shows what the data and the node itself take.
func (c *comparison) history(ctx context.Context) (string, error) {
	const rounds = 8
	bound := 2 * c.historyMiB * mib
	bare, err := c.overwritten(ctx, kib, bound, rounds)
	if err != nil {
		return "", err
	}
	kept, err := c.overwritten(ctx, bound/2, bound, rounds/2, rounds)
	if err != nil {
		return "", err
	}
	t := report.Table{
		{"Steady overwrites", "Measured, MiB"},
		{fmt.Sprintf("Peak RSS after %d rounds", rounds/2), mebibytes(kept[0].peakRSS)},
		{fmt.Sprintf("Peak RSS after %d rounds", rounds), mebibytes(kept[1].peakRSS)},
		{"Live heap, beyond that with no history", mebibytes(kept[1].heap - bare[0].heap)},
	}
	return fmt.Sprintf("%v\nThe values are %s MiB, and so is the history's bound. With no history, the peak RSS is %s MiB.",
		t, mebibytes(bound), mebibytes(bare[0].peakRSS)), nil
}

// overwritten writes some bytes of data again and again, and reads the memory after some of the rounds.
func (c *comparison) overwritten(ctx context.Context, history, data int64, after ...int) (held []holding, err error) {
	m, err := c.Lab.StartMrpd(ctx, layout{history: history}.file(), (*system.Mrpd).ServeProfiles)
	if err != nil {
		return nil, err
	}
	defer closing(m, &err)
	store, err := m.Store(true)
	if err != nil {
		return nil, err
	}
	table := load.NewTable(store, "key", int(data/kib), kib)
	for round := 1; len(held) < len(after); round++ {
		if err := table.Fill(ctx); err != nil {
			return nil, err
		}
		if round < after[len(held)] {
			continue
		}
		var h holding
		if _, h.peakRSS, err = system.RSS(m.PIDs()...); err != nil {
			return nil, err
		}
		if h.heap, err = m.LiveHeap(ctx); err != nil {
			return nil, err
		}
		held = append(held, h)
	}
	_, err = table.Check(ctx)
	return held, err
}
