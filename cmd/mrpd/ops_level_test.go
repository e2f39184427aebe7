package main

import (
	"bufio"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/change"
	"github.com/mrpd/mrpd/internal/cluster/registry"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// Compose applies the shipped file at each start, also to a cluster that an earlier mrpd made.
func TestTheShippedFileAppliesWithinAnOldClustersLevel(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	local, err := registry.NewLocal(t.TempDir())
	check(err)
	var printed strings.Builder
	s := &clusterSession{change.Driver{Registry: local.Open(), Patience: time.Minute}, &output{w: bufio.NewWriter(&printed)}}
	defer func() { check(s.Registry.Close()) }()
	shipped := topology.Dev()
	if file, err := s.withinLevel(t.Context(), shipped); err != nil || !file.Equal(shipped) {
		t.Fatalf("a new cluster would get %+v, error %v", file, err)
	}

	_, err = s.Registry.Restore(t.Context(), shipped.Within(topology.Level1), "an old archive")
	check(err)
	err = s.apply(t.Context(), change.Request{Target: shipped}, false, 0)
	if !errors.Is(err, change.ErrRefused) || !strings.Contains(err.Error(), "strict needs feature level 2") {
		t.Fatalf("the whole file gives %v", err)
	}
	file, err := s.withinLevel(t.Context(), shipped)
	check(err)
	check(s.apply(t.Context(), change.Request{Target: file}, false, 0))
	check(s.out.flush())
	contains(t, printed.String(), "service store: strict is left out until `mrpd cluster upgrade`", "already has this topology")
}
