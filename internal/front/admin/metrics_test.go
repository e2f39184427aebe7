package admin

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const (
	alerts    = "../../../configs/monitoring/alerts.yml"
	dashboard = "../../../configs/monitoring/grafana.json"
	manual    = "../../../docs/monitoring.md"
)

func promtool(t *testing.T, stdin string, args ...string) {
	t.Helper()
	if testing.Short() {
		t.Skip("-short leaves out what needs promtool")
	}
	cmd := exec.CommandContext(t.Context(), "promtool", args...)
	cmd.Stdin = strings.NewReader(stdin)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %s (make deps installs it): %v\n%s", strings.Join(args, " "), err, out)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestMetrics(t *testing.T) {
	s := sample()
	text := get(s, "/metrics")
	promtool(t, text, "check", "metrics")
	for line := range strings.Lines(text) {
		if !strings.HasPrefix(line, "# ") && !strings.HasPrefix(line, "mrpd_") {
			t.Errorf("not one of ours: %s", line)
		}
	}
	wantText(t, text,
		`mrpd_info{cluster_id="c",node="2",version="v1"} 1`,
		`mrpd_certificate_expiry_timestamp_seconds{kind="client",name="a"} 1000`,
		`mrpd_certificate_due{kind="client",name="a"} 1`,
		`mrpd_certificate_due{kind="own",name="node-2"} 0`,
		`mrpd_ring_info{ring="22"} 1`,
		`mrpd_partition_info{partition="1",service="log"} 1`,
		`mrpd_ring_history{ring="11"} 77`,
		`mrpd_store_keys{partition="0"} 10`,
		`mrpd_store_bytes{partition="0"} 900`,
		`mrpd_replica_reads_total{partition="0",service="store"} 60`,
		`mrpd_peer_up{peer="3"} 0`,
		`mrpd_disk_syncs_total{disk="a\"\n`+"\uFFFD"+`"} 12`,
		`mrpd_ring_decided_messages_total{ring="11"} 20`,
		`mrpd_ring_lag_instances{ring="11"} 7`,
		`mrpd_ring_is_coordinator{ring="11"} 0`,
		`mrpd_ring_decide_duration_seconds_bucket{ring="11",le="0.0005"} 1`,
		`mrpd_ring_decide_duration_seconds_bucket{ring="11",le="0.001"} 3`,
		`mrpd_ring_decide_duration_seconds_bucket{ring="11",le="+Inf"} 4`,
		`mrpd_replica_state{partition="0",service="store",state="serving"} 1`,
		`mrpd_replica_state{partition="0",service="store",state="stopped"} 0`,
		`mrpd_replica_checkpoint_age_seconds{partition="0",service="store"} 3`,
		`mrpd_replica_checkpoint_pending{partition="0",service="store"} 0`)
	s.Rings[0].DataSlot++
	wantText(t, get(s, "/metrics"), `mrpd_replica_checkpoint_pending{partition="0",service="store"} 1`)
}

func TestAlertRules(t *testing.T) {
	promtool(t, "", "check", "rules", alerts)
	promtool(t, "", "test", "rules", "testdata/alerts_test.yml")
	for _, match := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(read(t, alerts), -1) {
		if !strings.Contains(read(t, "testdata/alerts_test.yml"), `{labels: '{alertname="`+match[1]+`"`) {
			t.Errorf("no test expects %s to fire", match[1])
		}
	}
}

// Grafana's queries are checked by making rules of them.
func TestDashboardQueries(t *testing.T) {
	var d struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	if err := json.Unmarshal([]byte(read(t, dashboard)), &d); err != nil || len(d.Panels) == 0 {
		t.Fatalf("%d panels: %v", len(d.Panels), err)
	}
	rules := "groups:\n- name: panels\n  rules:\n"
	for i, panel := range d.Panels {
		for _, target := range panel.Targets {
			rules += "  - record: " + strings.Repeat("p", i+1) + "\n    expr: |\n      " + strings.ReplaceAll(target.Expr, "$__rate_interval", "1m") + "\n"
		}
	}
	path := filepath.Join(t.TempDir(), "rules.yml")
	if err := os.WriteFile(path, []byte(rules), 0o600); err != nil {
		t.Fatal(err)
	}
	promtool(t, "", "check", "rules", path)
}

func TestEveryMetricNamedExistsAndIsDocumented(t *testing.T) {
	text := get(moving(), "/metrics")
	for _, path := range []string{alerts, dashboard, manual} {
		names := regexp.MustCompile(`\bmrpd_[a-z_]*[a-z]\b`).FindAllString(read(t, path), -1)
		if len(names) == 0 {
			t.Errorf("%s names no metric", path)
		}
		for _, name := range names {
			if !regexp.MustCompile(`(?m)^(# TYPE )?` + name + `[ {]`).MatchString(text) {
				t.Errorf("%s names %s, which does not exist", path, name)
			}
		}
	}
	for _, match := range regexp.MustCompile(`# TYPE (\w+)`).FindAllStringSubmatch(text, -1) {
		name := match[1]
		if !strings.HasPrefix(name, "mrpd_go_") && !strings.HasPrefix(name, "mrpd_process_") && !strings.Contains(read(t, manual), "`"+name+"`") {
			t.Errorf("%s leaves out %s", manual, name)
		}
	}
}
