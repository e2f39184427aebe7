package main

import (
	"strings"
	"testing"
)

// The second run recovers the first one's books.
func TestRun(t *testing.T) {
	dir := t.TempDir()
	for _, want := range []string{
		"balances: map[cash:300 fees:50 rent:150 sales:-500]\n",
		"balances: map[cash:600 fees:100 rent:300 sales:-1000]\n",
	} {
		var out strings.Builder
		if err := run(t.Context(), dir, &out); err != nil || out.String() != want {
			t.Fatalf("got %q, %v; want %q", &out, err, want)
		}
	}
}
