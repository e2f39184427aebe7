package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/node"
)

func TestRun(t *testing.T) {
	dev, err := node.StartDev(t.Context(), node.DevConfig{Dir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	defer dev.Close()
	var out strings.Builder
	if err := run(t.Context(), dev.ClientAddrs(), &out); err != nil {
		t.Fatal(err)
	}
	got := slices.Sorted(strings.Lines(out.String()))
	if want := []string{"group 1 seq 1: \"one\"\n", "group 1 seq 2: \"three\"\n", "group 2 seq 1: \"two\"\n"}; !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}
