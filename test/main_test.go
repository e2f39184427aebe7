// Package test tests mrpd as its users run it: as processes, and in containers.
package test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/test/harness"
)

// patience bounds a whole test. Only one that is failing comes near it.
const patience = 3 * time.Minute

var (
	root string // of the source
	mrpd harness.Binary
)

func TestMain(m *testing.M) {
	if err := withBinary(func() { m.Run() }); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func withBinary(run func()) error {
	dir, err := os.MkdirTemp("", "mrpd-test-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if root, err = harness.Root(context.Background()); err != nil {
		return err
	}
	if mrpd, err = harness.Build(context.Background(), root, dir); err != nil {
		return err
	}
	run()
	return nil
}

func within(t testing.TB, limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	return ctx
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantText(t testing.TB, got string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(got, text) {
			t.Fatalf("no %q in:\n%s", text, got)
		}
	}
}

// wantFailure checks that a command exited with status 1 and said all of texts.
func wantFailure(t testing.TB, err error, texts ...string) {
	t.Helper()
	wantStatus(t, err, 1, texts...)
}

func wantStatus(t testing.TB, err error, status int, texts ...string) {
	t.Helper()
	failure, ok := errors.AsType[*harness.CommandError](err)
	if !ok || failure.Status != status {
		t.Fatalf("got %v, want exit status %d", err, status)
	}
	wantText(t, failure.Stderr, texts...)
}
