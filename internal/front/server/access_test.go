package server

import (
	"maps"
	"slices"
	"testing"

	"github.com/mrpd/mrpd/internal/cluster/topology"
)

func TestEveryMethodHasARole(t *testing.T) {
	s := New(Config{Cluster: func() *topology.Cluster { return nil }})
	defer func() { _ = s.Shutdown(t.Context()) }()
	if served, listed := slices.Sorted(maps.Keys(s.methods)), slices.Sorted(maps.Keys(leastRole)); !slices.Equal(served, listed) {
		t.Errorf("the methods are %v, and those with a role are %v", served, listed)
	}
}
