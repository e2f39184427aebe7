package suite

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math"
	"time"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/bench/internal/system"
	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/test/harness"
)

// As in the paper, the acceptors and the replicas are different processes.
const recoveryFile = `rings:
  - {id: 1, acceptors: [1, 2, 3]}
store:
  checkpoint_every: %dms
  partitions:
    - {ring: 1, replicas: [4, 5, 6]}
`

const (
	survivor, victim = 4, 6
	loadShare        = 0.75 // of the peak
)

type recovery struct {
	*Suite
	phase, checkpoint time.Duration
	callers           int
}

// A timeline is when things happened, from the start of the load.
type timeline struct{ killed, trimmed, restarted, recovered, end time.Duration }

func setupRecovery(s *Suite, f *flag.FlagSet) func(context.Context) error {
	r := &recovery{Suite: s}
	s.timing(f, 2*time.Second, 5*time.Second, 3)
	f.DurationVar(&r.phase, "phase", 15*time.Second, "the time before the kill, the least time down, and the time after recovery")
	f.DurationVar(&r.checkpoint, "checkpoint", 10*time.Second, "the store's checkpoint_every")
	f.IntVar(&r.callers, "callers", fullLoad, "the number of callers")
	return func(ctx context.Context) error {
		if err := errors.Join(positive("phase", r.phase), positive("callers", r.callers)); err != nil {
			return err
		}
		return s.runParts(ctx, part{"recovery", r.run})
	}
}

func (r *recovery) run(ctx context.Context) (_ string, err error) {
	m, err := r.Lab.StartMrpd(ctx, fmt.Sprintf(recoveryFile, r.checkpoint.Milliseconds()))
	if err != nil {
		return "", err
	}
	defer closing(m, &err)
	store, err := m.Store(false, survivor, 5, victim)
	if err != nil {
		return "", err
	}
	table := load.NewTable(store, "key", max(putKeys, r.callers), kib)
	if err := table.Fill(ctx); err != nil {
		return "", err
	}
	work := table.Puts(r.callers)
	peak, err := r.interleave(ctx, func(ctx context.Context) (trial, error) { return r.measure(ctx, "peak", m, r.callers, work) })
	if err != nil {
		return "", err
	}
	offered := loadShare * peak[0].rate().Median
	run := load.Start(ctx, r.callers, offered, work.Op)
	defer run.Stop()
	times, err := r.disturb(ctx, m, run)
	if err != nil {
		return "", err
	}
	record := run.Stop()
	if _, err := check(ctx, work); err != nil {
		return "", err
	}
	if err := sameState(ctx, m); err != nil {
		return "", err
	}
	return r.report(record, times, peak[0].rate(), offered)
}

// disturb kills a replica, and restarts it once the acceptors have dropped what it needs.
func (r *recovery) disturb(ctx context.Context, m *system.Mrpd, run *load.Run) (t timeline, err error) {
	if err := load.Sleep(ctx, r.phase); err != nil {
		return t, err
	}
	t.killed = run.Now()
	if err := m.Node(victim).Kill(); err != nil {
		return t, err
	}
	atKill, err := m.Ring(ctx, 1, 1)
	if err != nil {
		return t, err
	}
	err = await(ctx, "the acceptors to trim past the replica", func() (bool, error) {
		for acceptor := uint32(1); acceptor <= 3; acceptor++ {
			if ring, err := m.Ring(ctx, acceptor, 1); err != nil || ring.OldestSeq <= atKill.Seq+1 {
				return false, err
			}
		}
		return true, nil
	})
	t.trimmed = run.Now()
	if err := errors.Join(err, load.Sleep(ctx, t.killed+r.phase-run.Now())); err != nil {
		return t, err
	}

	t.restarted = run.Now()
	if err := m.Node(victim).Start(); err != nil {
		return t, err
	}
	// It has caught up once it serves, and has applied what a survivor had at the last look.
	goal := uint64(math.MaxUint64)
	err = await(ctx, "the replica to catch up", func() (bool, error) {
		back, err1 := replicaOf(ctx, m, victim)
		ahead, err2 := replicaOf(ctx, m, survivor)
		if err := errors.Join(err1, err2); err != nil {
			return false, err
		}
		caughtUp := back.State == "serving" && back.Applied.Slot >= goal
		goal = ahead.Applied.Slot
		return caughtUp, nil
	})
	t.recovered = run.Now()
	err = errors.Join(err, load.Sleep(ctx, r.phase))
	t.end = run.Now()
	return t, err
}

// await asks seldom enough not to load the nodes. An error is no reason to stop asking.
func await(ctx context.Context, what string, done func() (bool, error)) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	return harness.Eventually(ctx, func() error {
		ok, err := done()
		if ok {
			return nil
		}
		return errors.Join(fmt.Errorf("waiting for %s", what), err, load.Sleep(ctx, 100*time.Millisecond))
	})
}

func replicaOf(ctx context.Context, m *system.Mrpd, node uint32) (client.ReplicaStatus, error) {
	status, err := m.Node(node).Status(ctx)
	if err != nil || len(status.Replicas) == 0 {
		return client.ReplicaStatus{}, errors.Join(fmt.Errorf("node %d shows no replica", node), err)
	}
	return status.Replicas[0], nil
}

// sameState compares the hashes of two replicas' checkpoints at the same position.
func sameState(ctx context.Context, m *system.Mrpd) error {
	var a, b client.ReplicaStatus
	err := await(ctx, "checkpoints at one position", func() (bool, error) {
		var err1, err2 error
		a, err1 = replicaOf(ctx, m, survivor)
		b, err2 = replicaOf(ctx, m, victim)
		return a.CheckpointHash != "" && a.Checkpoint == b.Checkpoint, errors.Join(err1, err2)
	})
	if err == nil && a.CheckpointHash != b.CheckpointHash {
		err = fmt.Errorf("the recovered replica's state has hash %s, and its peer's %s", b.CheckpointHash, a.CheckpointHash)
	}
	return err
}

func (r *recovery) report(record load.Record, t timeline, peak load.Spread, offered float64) (string, error) {
	served, latency := report.Series{Name: "acknowledged"}, report.Series{Name: "p99", Colour: 1}
	worst := math.Inf(1)
	for at := time.Duration(0); at+time.Second <= t.end; at += time.Second {
		second := record.Window(at, at+time.Second)
		served.Add(at.Seconds()+0.5, second.Rate())
		latency.Add(at.Seconds()+0.5, second.Millis(0.99))
		worst = min(worst, second.Rate())
	}
	asked := report.Series{Name: "offered", Colour: report.Grey, Dashed: true, X: []float64{0, t.end.Seconds()}, Y: []float64{offered, offered}}
	events := []report.Event{
		{X: t.killed.Seconds(), Label: "replica killed"}, {X: t.trimmed.Seconds(), Label: "acceptors trim past it"},
		{X: t.restarted.Seconds(), Label: "restarted"}, {X: t.recovered.Seconds(), Label: "caught up"},
	}
	image, err := r.chart("recovery", report.Chart{Title: "A replica fails and recovers", Stack: true, Panels: []report.Panel{
		{Title: "Puts a second", XLabel: "Seconds", Series: []report.Series{asked, served}, Events: events},
		{Title: "p99 latency, ms", XLabel: "Seconds", Series: []report.Series{latency}},
	}})

	table := report.Table{{"Phase", "Seconds", "Puts/s", "Of the load", "p99, ms"}}
	bounds := []time.Duration{0, t.killed, t.restarted, t.recovered, t.end}
	for i, name := range []string{"Before", "Replica down", "Recovering", "After"} {
		w := record.Window(bounds[i], bounds[i+1])
		table.Add(name, report.Number(w.Length.Seconds()), report.Number(w.Rate()), report.Percent(w.Rate()/offered),
			report.Number(w.Millis(0.99)))
	}
	table.Add("The worst second", "1", report.Number(worst), report.Percent(worst/offered), "")
	return fmt.Sprintf("%s%v\nThe load is %s of a peak of %s puts a second, from %d callers, with a checkpoint at least every %v. Failed requests: %d.",
		image, table, report.Percent(loadShare), spread(peak), r.callers, r.checkpoint, record.Failed), err
}
