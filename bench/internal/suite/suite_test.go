package suite

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/bench/internal/load"
	"github.com/mrpd/mrpd/bench/internal/report"
	"github.com/mrpd/mrpd/internal/cluster/topology"
)

// steady is one run of a second, with n requests of the same latency.
func steady(n int, took time.Duration) trials {
	w := load.Window{Length: time.Second}
	for range n {
		w.Took = append(w.Took, took)
	}
	return trials{{Window: w}}
}

func TestARowIsComparedByItsOwnFigure(t *testing.T) {
	loaded, single, peer := row{work: work{callers: 512}}, row{work: work{callers: 1}}, steady(100, 4*time.Second)
	for _, c := range []struct {
		row  row
		ours trials
		want string
	}{
		{loaded, steady(200, 5*time.Second), "2.00× rate **no**"},
		{loaded, steady(50, time.Second), "0.500× rate yes"},
		{row{work: loaded.work, tail: true}, steady(500, 5*time.Second), "1.25× p99 **no**"},
		{single, steady(50, time.Second), "0.250× p50 yes"},
		{single, steady(500, 5*time.Second), "1.25× p50 **no**"},
	} {
		c.row.kind = storePut
		if got := strings.Join(c.row.besidePeer(outcome{ours: c.ours, theirs: peer}, nil)[2:], " "); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}

func TestASharesRowNeedsItsBase(t *testing.T) {
	outcomes := map[string]outcome{
		"put-p1": {ours: steady(100, time.Second)}, "put-p8": {ours: steady(84, time.Second)},
		"put-p32": {ours: steady(70, time.Second)}, "get-p32": {ours: steady(100, time.Second)},
	}
	var got []string
	for _, cells := range shares(basics, outcomes)[1:] {
		got = append(got, strings.Join(cells[2:], " "))
	}
	if want := "0.840× rate; 0.700× rate"; strings.Join(got, "; ") != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestOnlyNamesTablesAndRows(t *testing.T) {
	for only, want := range map[string]string{
		"scans,leases":    "scans 2, leases 0",
		"scan-1,put,scan": "compare 1, scans 2",
		"scans,scan":      "scans 2",
		"nonsense":        "",
	} {
		chosen, err := (&comparison{Suite: &Suite{only: only}}).chosen()
		var got []string
		for _, table := range chosen {
			got = append(got, fmt.Sprint(table.name, " ", len(table.rows)))
		}
		if strings.Join(got, ", ") != want || (err != nil) != (want == "") {
			t.Errorf("-only %s chose %q, %v; want %q", only, got, err, want)
		}
	}
	for only, whole := range map[string]bool{"scans,history": true, "scan,scan-1": true, "scans,put": false} {
		if _, err := (&comparison{Suite: &Suite{only: only, write: true}}).chosen(); (err == nil) != whole {
			t.Errorf("-write -only %s: %v", only, err)
		}
	}
}

func TestEachTableHasItsBlockAndItsBases(t *testing.T) {
	page, err := os.ReadFile("../../../docs/benchmarks.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, table := range tables {
		if _, err := report.Rewrite(string(page), table.name, ""); err != nil {
			t.Error(err)
		}
		for _, r := range table.rows {
			if r.base != "" && !slices.ContainsFunc(table.rows, func(b row) bool { return b.name == r.base }) {
				t.Errorf("table %s lacks %s, the base of %s", table.name, r.base, r.name)
			}
		}
	}
}

func TestLevellingTellsGrowthFromASawtooth(t *testing.T) {
	var readings []footprint
	for puts := range int64(101) {
		readings = append(readings, footprint{puts: puts, rss: puts * mib, disk: puts % 20 * mib})
	}
	if table := levelling(readings, 10, 10); !strings.Contains(table, "| 70.0 | 19.0 |\n") || !strings.HasSuffix(table, "| 100 | 19.0 |\n") {
		t.Errorf("got\n%s", table)
	}
}

func TestLayoutsAreValid(t *testing.T) {
	for _, file := range []string{
		groupFile("batch: 0"), plainRingsFile(1000),
		layout{partitions: 1}.file(), layout{partitions: 32, history: mib}.file(), layout{independent: true, loose: true}.file(),
		layout{partitions: 4}.file(diskNames...),
		logFile(logNames(mostDisks), true),
		regionsFile(1, true, 0), regionsFile(2, true, time.Second), regionsFile(mostRegions, false, 0),
	} {
		path := filepath.Join(t.TempDir(), "cluster.yaml")
		if err := os.WriteFile(path, []byte(file), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := topology.Load(path); err != nil {
			t.Errorf("%v in\n%s", err, file)
		}
	}
}
