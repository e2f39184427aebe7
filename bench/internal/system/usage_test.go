package system

import (
	"testing"
	"time"
)

func TestParseCPU(t *testing.T) {
	if got, err := parseCPU("7 (a) b) S 1 7 7 0 -1 4194304 90 0 0 0 120 30 5 5 20"); got != 1500*time.Millisecond || err != nil {
		t.Errorf("got %v, %v", got, err)
	}
	if _, err := parseCPU("7 (a) S"); err == nil {
		t.Error("a short line was accepted")
	}
}

func TestSum(t *testing.T) {
	const page = "# HELP syncs 9\nsyncs{disk=\"a b\"} 2\nsyncs{disk=\"\"} 1e+03\nsyncs_more 5\nVmRSS:\t  12 kB\n"
	for name, want := range map[string]float64{"syncs": 1002, "VmRSS:": 12, "sync": 0} {
		if got, err := Sum(page, name); got != want || (err != nil) != (want == 0) {
			t.Errorf("%s: %v, %v", name, got, err)
		}
	}
}
