package test

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/test/harness"
)

func fenced(t *testing.T, page, language string) string {
	t.Helper()
	return between(t, page, "```"+language+"\n", "```")
}

func TestReadme(t *testing.T) {
	t.Parallel()
	r, page := newManualReader(t), readPage(t, "README.md")
	inClone := func(line, goFlag string) string {
		t.Helper()
		return r.shell("cd '" + root + "' && CGO_ENABLED=0 GOFLAGS='-trimpath " + goFlag + "' " + line)
	}

	// `go run` passes no signal on to its program. So it hands that over, with its arguments, to be started here.
	handOver, built := filepath.Join(r.dir, "hand-over"), filepath.Join(r.dir, "built")
	r.shell(`printf '#!/bin/sh\ncp "$1" "%s" && shift && echo "$@"\n' '` + built + `' > hand-over && chmod +x hand-over`)
	r.restartDev(harness.Binary(built), strings.Fields(inClone(fenced(t, page, "sh"), "-exec="+handOver)))

	build, steps, _ := strings.Cut(fenced(t, page, "console"), "\n")
	inClone(strings.TrimPrefix(build, "$ "), "-o="+r.dir)
	r.converse(steps)

	transfer := regexp.MustCompile(`(?s)echo .*? store txn`).FindString(steps)
	wantText(t, r.shell(transfer+`; echo "status $?"`), "status 3")
	owner := func(key string) string { return r.shell("mrpd store partitions " + key + " --json | jq -e .partition") }
	if owner("alice") == owner("bob") {
		t.Error("the transfer is within one partition")
	}
}

func TestTheReadmesRatesAreThoseOfTheBenchmarks(t *testing.T) {
	benchmarks := readPage(t, "docs/benchmarks.md")
	rates := regexp.MustCompile(`\d+,\d{3}`).FindAllString(between(t, readPage(t, "README.md"), "## Speed", "\n## "), -1)
	if len(rates) == 0 {
		t.Fatal("the README gives no rates")
	}
	for _, rate := range rates {
		if !strings.Contains(benchmarks, "| "+rate+" ") {
			t.Errorf("no table of docs/benchmarks.md has the README's %s", rate)
		}
	}
}
