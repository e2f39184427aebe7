package test

import (
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/mrpd/mrpd/test/harness"
)

// The names and the format are tested in internal/front/admin. This follows real messages.
func TestMetricsCountMessages(t *testing.T) {
	t.Parallel()
	const messages = 500
	d := startDev(t)
	_, err := d.run(2, strings.Repeat("0123456789\n", messages), "multicast", "3")
	must(t, err)
	for id := 1; id <= 3; id++ {
		e := harness.Endpoint{ID: uint32(id), HTTPAddr: d.ports.Addr(100 + id - 1)}
		must(t, e.WaitPage(d.ctx, "/metrics", http.StatusOK, fmt.Sprintf("mrpd_ring_decided_messages_total{ring=\"3\"} %d\n", messages)))
		_, text, err := e.Get(d.ctx, "/metrics")
		must(t, err)
		value := func(series string) float64 {
			wantText(t, text, "\n"+series+" ")
			v, err := strconv.ParseFloat(regexp.MustCompile(`\n` + regexp.QuoteMeta(series) + ` (.*)`).FindStringSubmatch(text)[1], 64)
			must(t, err)
			return v
		}
		batches := value(`mrpd_ring_decide_duration_seconds_count{ring="3"}`)
		for what, ok := range map[string]bool{
			"only the proposer times batches": (batches > 0) == (id == 2),
			"a batch is timed once":           batches <= value(`mrpd_ring_decided_instances_total{ring="3"}`),
			"bytes are counted":               value(`mrpd_ring_decided_bytes_total{ring="3"}`) > 10*messages,
			"other rings count nothing":       value(`mrpd_ring_decided_messages_total{ring="2"}`) == 0,
			"the coordinator is counted":      value(`mrpd_ring_coordinator_changes_total{ring="3"}`) > 0,
			"syncs are counted":               value(`mrpd_disk_syncs_total{disk=""}`) > 0,
			"replicas are there":              value(`mrpd_replica_state{partition="1",service="store",state="serving"}`) == 1,
		} {
			if !ok {
				t.Errorf("on node %d it is not true that %s", id, what)
			}
		}
		if status, _, err := e.Get(d.ctx, "/debug/pprof/heap"); status != http.StatusNotFound {
			t.Errorf("without --pprof, a profile gets status %d, %v", status, err)
		}
	}
}
