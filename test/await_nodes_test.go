package test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/internal/check/zktest"
	"github.com/mrpd/mrpd/test/harness"
)

// This is Compose's order at its worst: the changed file is applied before any node is up.
func TestAChangeCanAwaitItsNodes(t *testing.T) {
	t.Parallel()
	const small = "test/testdata/small.yaml"
	s := newScenario(t, zktest.Start(t), small)
	s.apply()
	text, err := os.ReadFile(filepath.Join(root, small))
	must(t, err)
	file := filepath.Join(t.TempDir(), "cluster.yaml")
	must(t, os.WriteFile(file, []byte(strings.Replace(string(text), "*all, storage: async", "[2, 3], storage: async", 1)), 0o600))
	apply := []string{"cluster", "apply", file, "--zookeeper", s.ZooKeeper(), "--await-nodes"}

	_, err = mrpd.Run(s.ctx, nil, append(apply, "100ms")...)
	wantFailure(t, err, "no node is running")

	applying, err := mrpd.Start(t.TempDir(), append(apply, "1h")...)
	must(t, err)
	defer func() { _ = applying.Kill() }()
	must(t, harness.Eventually(s.ctx, func() error {
		if !strings.Contains(applying.Stderr(), "waiting for node 3 to start") {
			return errors.New("apply has said only: " + applying.Stderr())
		}
		return nil
	}))
	must(t, errors.Join(s.StartAll(), applying.Wait(s.ctx)))
	wantText(t, applying.Stdout(), "has this topology, at revision")
}
