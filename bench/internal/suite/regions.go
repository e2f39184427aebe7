package suite

import (
	"context"
	"errors"
	"flag"
	"strings"
	"time"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/system"
)

// geography is the distance between regions, and the global ring's answer to it.
type geography struct{ rtt, lead time.Duration }

func (g *geography) flags(f *flag.FlagSet) {
	f.DurationVar(&g.rtt, "rtt", 80*time.Millisecond, "the round trip between regions")
	f.DurationVar(&g.lead, "lead", 50*time.Millisecond, "the lead of the global ring")
}

// inRegions returns a contender in which each of some regions has callers that put
// its own keys through its own nodes.
func (s *Suite) inRegions(name, file string, wan *system.WAN, callersEach int, regions ...int) contender {
	work := func(ctx context.Context, m *system.Mrpd) (load.Work, error) {
		var local []load.Work
		for _, r := range regions {
			first := uint32(10*r + 1)
			store, err := m.Store(strings.Contains(file, "shared_ring"), first, first+1, first+2)
			if err != nil {
				return load.Work{}, err
			}
			puts := load.NewTable(store, regionPrefix(r), max(getKeys, callersEach), kib).Puts(callersEach)
			if err := puts.Op(ctx, 0); err != nil { // opens the client's session
				return load.Work{}, err
			}
			// A handover may have left the global ring seconds ahead, so that nobody would
			// wait for it. A command for every partition brings the rings level.
			if err := store.Scan(ctx, 0, "", "", 1, func(string, []byte) {}); err != nil {
				return load.Work{}, err
			}
			local = append(local, puts)
		}
		return load.Work{
			Op: func(ctx context.Context, caller int) error {
				return local[caller/callersEach].Op(ctx, caller%callersEach)
			},
			Check: func(ctx context.Context) (_ float64, failed error) {
				for _, w := range local {
					_, err := w.Check(ctx)
					failed = errors.Join(failed, err)
				}
				return 1, failed
			},
		}, nil
	}
	return func(ctx context.Context) (_ trial, err error) {
		defer closing(wan, &err)
		return s.onMrpd(name, file, callersEach*len(regions), work, wan.Connect)(ctx)
	}
}
