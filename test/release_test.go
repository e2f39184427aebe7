package test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/mrpd/mrpd/test/harness"
)

// released is the commit of the release that today's build must follow on from. It serves
// feature level 1.
const released = "861613b403af949ceae8cc1da4dc55200830235e"

// releasedSource unpacks that commit beside today's binary, which TestMain removes.
var releasedSource = sync.OnceValues(func() (string, error) {
	dir := filepath.Join(filepath.Dir(string(mrpd)), "released")
	if err := os.Mkdir(dir, 0o755); err != nil {
		return "", err
	}
	for _, line := range [][]string{
		{"git", "-C", root, "archive", "--output", dir + ".tar", released},
		{"tar", "-x", "-f", dir + ".tar", "-C", dir},
	} {
		if _, err := harness.Output(harness.Command(context.Background(), line[0], line[1:]...)); err != nil {
			return "", fmt.Errorf("cannot unpack the release, which needs a clone with its history: %w", err)
		}
	}
	return dir, nil
})

// buildReleased compiles only once on a machine: without paths in what it builds, Go's
// cache serves a copy of the source in any folder.
var buildReleased = sync.OnceValues(func() (harness.Binary, error) {
	dir, err := releasedSource()
	if err != nil {
		return "", err
	}
	return harness.Build(context.Background(), dir, dir)
})

func releasedBinary(t testing.TB) harness.Binary {
	t.Helper()
	binary, err := buildReleased()
	must(t, err)
	return binary
}
