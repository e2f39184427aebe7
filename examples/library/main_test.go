package main

import (
	"fmt"
	"strings"
	"testing"
)

func TestRun(t *testing.T) {
	var out strings.Builder
	if err := run(t.Context(), t.TempDir(), &out); err != nil {
		t.Fatal(err)
	}
	order, _, _ := strings.Cut(strings.TrimPrefix(out.String(), "node 1: "), "\n")
	if want := fmt.Sprintf("node 1: %s\nnode 2: %[1]s\nnode 3: %[1]s\n", order); out.String() != want || strings.Count(order, "hello") != 3 {
		t.Fatalf("the nodes disagree:\n%s", &out)
	}
}
