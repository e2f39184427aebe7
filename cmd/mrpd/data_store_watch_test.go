package main

import (
	"regexp"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/node"
)

func TestStoreWatch(t *testing.T) {
	dev, err := node.StartDev(t.Context(), node.DevConfig{Dir: t.TempDir(), File: tempFile(t, servicesFile)})
	if err != nil {
		t.Fatal(err)
	}
	defer dev.Close()
	t.Setenv("MRPD_ADDR", dev.ClientAddrs()[0])
	printed := func(line string) string {
		return regexp.MustCompile(`\d{10,}`).ReplaceAllString(expect(t, line, "", 0), "R")
	}
	_, live, stop := background(t, "store watch --prefix k --from 1")
	for _, line := range []string{"put k1 a", "put other x", "put k1 b", "delete k1"} {
		expect(t, "store "+line, "", 0)
	}
	for _, want := range []string{"\tput\tk1\ta\n", "\tput\tk1\tb\n", "\tdelete\tk1\n"} {
		if got, err := live.ReadString('\n'); !strings.HasSuffix(got, want) {
			t.Fatalf("got %q (%v), want %q", got, err, want)
		}
	}
	if status := stop(); status != 0 {
		t.Errorf("an interrupted watch exits with %d", status)
	}
	equal(t, printed("store watch --from 1 --count 3 --previous"), "R\tput\tk1\ta\nR\tput\tother\tx\nR\tput\tk1\tb\twas\ta\n")
	contains(t, printed("store watch k1 --from 1 --count 3 --previous --json"),
		`{"type":"put","key":"k1","value":"a","version":1,"revision":"R","create_revision":"R"}`,
		`{"type":"delete","key":"k1","revision":"R","previous":{"key":"k1","value":"b",`)

	expect(t, "store compact now", "", 0)
	expect(t, "store watch --from 1", "", 3, "history")
	expect(t, "store watch k --prefix k", "", 2, "not both")
	expect(t, "store watch --count 0", "", 2, "--count")
	expect(t, "store watch "+strings.Repeat("k", 5000), "", 1, "4096")
}
