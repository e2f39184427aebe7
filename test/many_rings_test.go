package test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/client"
	"github.com/mrpd/mrpd/internal/check/zktest"
)

// When each promise cost a sync of its own, the elections of so many rings timed out faster
// than they finished. Nothing is sent to the rings, so those that rest must wake by themselves.
func manyRingsFailOver(t *testing.T, zk *zktest.Server) {
	var file strings.Builder
	file.WriteString("rings:\n")
	for id := 1; id <= 300; id++ {
		fmt.Fprintf(&file, "  - {id: %d, acceptors: [1, 2, 3]}\n", id)
	}
	path := filepath.Join(t.TempDir(), "cluster.yaml")
	must(t, os.WriteFile(path, []byte(file.String()), 0o600))
	path, err := filepath.Rel(root, path)
	must(t, err)
	s := newScenario(t, zk, path)
	s.must(s.Up(s.ctx))
	s.must(s.Node(1).Freeze())
	others := s.Without(1)
	s.must(others.WaitStatus(s.ctx, func(status *client.Status) error {
		if i := slices.IndexFunc(status.Rings, func(r client.RingStatus) bool { return r.Coordinator <= 1 }); i >= 0 {
			return fmt.Errorf("ring %d has not failed over", status.Rings[i].ID)
		}
		return nil
	}))
	s.must(others.WaitReady(s.ctx))
	s.must(s.Node(1).Resume())
}
