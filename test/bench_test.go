package test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/test/compose"
	"github.com/mrpd/mrpd/test/harness"
)

var (
	trials = flag.Int("trials", 10, "trials of each fault in BenchmarkFailover")
	soak   = flag.Duration("soak", 10*time.Minute, "length of BenchmarkSoak")
)

// BenchmarkFailover measures the longest pause in a steady writer's
// acknowledgements when the coordinator fails. Run it with -benchtime 1x.
func BenchmarkFailover(b *testing.B) {
	for _, fault := range []struct {
		name   string
		strike func(context.Context, *harness.Process) error
	}{
		{"killed", func(_ context.Context, p *harness.Process) error { return p.Kill() }},
		{"frozen", func(_ context.Context, p *harness.Process) error { return p.Freeze() }},
		{"terminated", func(ctx context.Context, p *harness.Process) error { return p.Terminate(ctx) }},
	} {
		b.Run(fault.name, func(b *testing.B) {
			zk := zktest.Start(b)
			reportPauses(b, func(atVictim bool) time.Duration {
				s := newScenario(b, zk, threeNodes)
				s.must(s.Up(s.ctx))
				s.must(s.WaitSettled(s.ctx))
				pause := s.longestPause(s.Endpoints, atVictim, func(id uint32) error { return fault.strike(s.ctx, s.Node(id).Process) })
				s.must(s.KillAll())
				return pause
			})
		})
	}
	b.Run("returned", func(b *testing.B) { // the first acceptor restarts, and is handed its rings back
		zk := zktest.Start(b)
		reportPauses(b, func(atVictim bool) time.Duration {
			s := newScenario(b, zk, threeNodes)
			s.must(s.Up(s.ctx))
			s.must(s.WaitSettled(s.ctx))
			first := s.coordinator(s.Endpoints)
			s.must(s.Node(first).Kill())
			pause := s.longestPause(s.Without(first), atVictim, func(uint32) error {
				return errors.Join(s.StartAll(), s.WaitSettled(s.ctx))
			})
			s.must(s.KillAll())
			return pause
		})
	})
	b.Run("cut-off", func(b *testing.B) {
		s := composeUp(b)
		reportPauses(b, func(atVictim bool) time.Duration {
			var victim uint32
			s.ctx = within(b, patience)
			s.must(s.WaitSettled(s.ctx))
			pause := s.longestPause(s.Endpoints, atVictim, func(id uint32) error {
				victim = id
				return s.Isolate(s.ctx, id)
			})
			s.must(s.Heal(s.ctx, compose.Service(victim)))
			return pause
		})
	})
}

// reportPauses runs the trials. The writer starts at the victim in every other one.
func reportPauses(b *testing.B, trial func(atVictim bool) time.Duration) {
	if *trials < 2 {
		b.Fatal("-trials must be at least 2")
	}
	var atVictim, elsewhere []time.Duration
	for i := range *trials {
		if i%2 == 0 {
			atVictim = append(atVictim, trial(true))
		} else {
			elsewhere = append(elsewhere, trial(false))
		}
	}
	all := slices.Concat(atVictim, elsewhere)
	b.Logf("writer at the victim %v, elsewhere %v", atVictim, elsewhere)
	b.ReportMetric(0, "ns/op")
	for unit, pauses := range map[string][]time.Duration{"median-ms": all, "at-victim-ms": atVictim, "elsewhere-ms": elsewhere} {
		slices.Sort(pauses)
		median := (pauses[(len(pauses)-1)/2] + pauses[len(pauses)/2]) / 2
		b.ReportMetric(median.Seconds()*1000, unit)
	}
	b.ReportMetric(slices.Max(all).Seconds()*1000, "worst-ms")
}

// longestPause strikes the coordinator while one caller multicasts 1 KiB messages,
// each as soon as the last is acknowledged.
func (tr *trial) longestPause(nodes harness.Endpoints, atVictim bool, strike func(id uint32) error) time.Duration {
	// afterwards is long enough to catch a second pause, such as a duel would cause.
	const warmUp, afterwards = 200, 2 * time.Second
	victim := tr.coordinator(nodes)
	order := append(nodes.Without(victim), nodes.Only(victim)...)
	if atVictim {
		slices.Reverse(order)
	}
	c, err := client.New(client.Config{Addrs: order.Addrs(), GiveUpAfter: patience})
	tr.must(err)
	defer c.Close()
	message := make([]byte, 1024)
	write := func() time.Time {
		_, err := c.Multicast(tr.ctx, 1, message)
		tr.must(err)
		return time.Now()
	}
	var last time.Time
	for range warmUp {
		last = write()
	}

	var struck atomic.Bool
	result := make(chan error, 1)
	go func() { // ends when the strike does, within the trial's context
		result <- strike(victim)
		struck.Store(true)
	}()
	var longest time.Duration
	for end := (time.Time{}); end.IsZero() || last.Before(end); {
		after := struck.Load()
		now := write()
		if longest, last = max(longest, now.Sub(last)), now; after && end.IsZero() {
			end = now.Add(afterwards)
		}
	}
	tr.must(<-result)
	return longest.Round(100 * time.Microsecond)
}

// BenchmarkSoak fails if full load alone makes any ring change its ballot. Ballots
// only rise, so comparing the ends misses none. Run it with -benchtime 1x.
func BenchmarkSoak(b *testing.B) {
	s := newScenario(b, zktest.Start(b), threeNodes)
	s.ctx = within(b, *soak+patience)
	s.must(s.Up(s.ctx))
	s.must(s.WaitSettled(s.ctx))
	before := s.ballots()
	out, err := mrpd.Run(s.ctx, nil, "bench", "multicast", "--addr", s.Node(2).ClientAddr,
		"--group", "1,2,3", "--size", "1024", "--clients", "512", "--duration", soak.String())
	b.Log(out)
	s.must(err)
	if after := s.ballots(); !maps.Equal(before, after) {
		b.Fatalf("with no fault, the ballots went from\n%v to\n%v", before, after)
	}
}

func (s *scenario) ballots() map[string]string {
	ballots := map[string]string{}
	for _, e := range s.Endpoints {
		status, err := e.Status(s.ctx)
		s.must(err)
		for _, r := range status.Rings {
			ballots[fmt.Sprintf("ring %d on node %d", r.ID, e.ID)] = r.Ballot
		}
	}
	return ballots
}
