package test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/verify"
	"github.com/mrpd/mrpd/test/harness"
)

var allWorkloads = []string{"store", "bank", "watch", "lock", "log", "multicast", "revisions"}

// A verifier is `mrpd verify`, running until it is stopped.
type verifier struct{ *harness.Process }

func startVerifier(t testing.TB, dir string, addrs []string, flags ...string) verifier {
	t.Helper()
	p, err := mrpd.Start(dir, append([]string{
		"verify", "--addr", strings.Join(addrs, ","), "--duration", "8760h", "--patience", "5m", "--progress", "--json",
	}, flags...)...)
	must(t, err)
	t.Cleanup(func() { _ = p.Kill() }) // it fails if the process has ended
	return verifier{p}
}

// tallies returns the latest of each workload.
func (v verifier) tallies() map[string]verify.Tally {
	latest, out := map[string]verify.Tally{}, v.Stdout()
	for _, w := range allWorkloads {
		var t verify.Tally
		if i := strings.LastIndex(out, `{"workload":"`+w); i >= 0 && json.NewDecoder(strings.NewReader(out[i:])).Decode(&t) == nil {
			latest[w] = t
		}
	}
	return latest
}

// progress waits until each of some workloads has checked writes that were made after the call.
func (v verifier) progress(ctx context.Context, workloads ...string) error {
	for range 2 { // the first round to end may have begun earlier
		before := v.tallies()
		for _, w := range workloads {
			for v.tallies()[w].Writes == before[w].Writes {
				if !v.Running() {
					return fmt.Errorf("verify has ended:\n%s", v.Stderr())
				}
				if err := pause(ctx, 200*time.Millisecond); err != nil {
					return fmt.Errorf("the %s workload gets nothing done: %w", w, err)
				}
			}
		}
	}
	return nil
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}

// serving accepts the status of a node whose replicas all serve, with no alarm.
func serving(s *client.Status) error {
	if len(s.Replicas) == 0 {
		return errors.New("it shows no replica")
	}
	for _, r := range s.Replicas {
		if r.State != "serving" || len(r.Alarms) > 0 {
			return fmt.Errorf("partition %d of the %s is %s (%s), with alarms %q", r.Partition, r.Service, r.State, r.Problem, r.Alarms)
		}
	}
	return nil
}

// sameState accepts the status of a node whose replicas have the checkpoints of their
// peers, at one position and with one hash. They come to that once the load ends.
func sameState(s *client.Status) error {
	for _, r := range s.Replicas {
		if r.CheckpointHash == "" || slices.ContainsFunc(r.Peers, func(p client.PeerStatus) bool {
			return p.Checkpoint != r.Checkpoint || p.CheckpointHash != r.CheckpointHash
		}) {
			return fmt.Errorf("partition %d of the %s has hash %q at %v, and its peers are %+v", r.Partition, r.Service, r.CheckpointHash, r.Checkpoint, r.Peers)
		}
	}
	return serving(s)
}
