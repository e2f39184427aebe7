package main

import (
	"strings"
	"testing"
)

// The second run recovers the first one's books.
func TestRun(t *testing.T) {
	dir := t.TempDir()
	for _, want := range []string{
		"balances: map[cash:1 rent:99 sales:-100]\n",
		"balances: map[cash:2 rent:198 sales:-200]\n",
	} {
		var out strings.Builder
		if err := run(t.Context(), dir, &out); err != nil || out.String() != want {
			t.Fatalf("got %q, %v; want %q", &out, err, want)
		}
	}
}
