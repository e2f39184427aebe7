package admin

import (
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/cluster/pki"
	"github.com/mrpd/mrpd/internal/cluster/topology"
	"github.com/mrpd/mrpd/internal/command/storecmd"
	"github.com/mrpd/mrpd/internal/front/etcd"
	"github.com/mrpd/mrpd/internal/front/server"
	"github.com/mrpd/mrpd/internal/merge"
	"github.com/mrpd/mrpd/internal/replica"
	"github.com/mrpd/mrpd/internal/ring"
)

// sample is node 2 of the dev cluster, as if it were in ring 11 alone. Its checkpoint
// is just over an hour old.
func sample() State {
	cluster := topology.Dev()
	slot := merge.Slots(cluster.Merge.Lambda, time.Since(merge.Epoch)+24*time.Hour) // slots can run far ahead of the clock
	r := ring.Status{
		ID: 11, History: 77, Coordinator: 1, Route: []topology.NodeID{1, 2}, Seq: 50, OldestSeq: 41, Bytes: 4096, DataSlot: slot,
		Members:  []ring.MemberStatus{{ID: 1, Up: true}, {ID: 2, Up: true, Lag: 7}, {ID: 3, Lag: 90}},
		Counters: ring.Counters{Instances: 5, Messages: 20, Bytes: 900, Coordinators: 2},
	}
	r.Subscribers = []ring.SubscriberStatus{{Name: "billing", Backlog: &ring.Backlog{Messages: 2000, Age: time.Minute, RetentionUsed: 0.5}}}
	r.Counters.Latency.Counts[0], r.Counters.Latency.Counts[4], r.Counters.Latency.Counts[len(ring.LatencyBounds)] = 1, 2, 1
	return State{
		Cluster: cluster, KeepsLeases: true, Etcd: &etcd.Stats{Answered: []etcd.Answered{{Method: "Range", Code: "OK", Calls: 1}}},
		Certificates: []pki.Expiry{
			{Kind: pki.Client, Name: "a", End: time.Unix(1000, 0)},
			{Kind: pki.Client, Name: "a", End: time.Unix(2000, 0)}, // the same name under another role
			{Kind: pki.Own, Name: "node-2", Due: time.Now().Add(time.Hour), End: time.Now().Add(2 * time.Hour)},
		},
		Disks: []ring.DiskStatus{{Name: "a\"\n\xff", Syncs: 12}},
		Status: server.Status{
			Usage: func(partition int) (storecmd.PartitionUsage, bool) {
				return storecmd.PartitionUsage{Partition: partition, Keys: 10, Bytes: 900, Quota: 1000}, partition == 0
			},
			Node: 2, ClusterID: "c", Version: "v1", Rings: []ring.Status{r},
			Nodes: []server.NodeStatus{{ID: 1, Alive: true}, {ID: 2, Alive: true}, {ID: 3}},
			Replicas: []replica.Status{{
				Service: "store", State: replica.Serving, Load: replica.Load{Writes: 40, Reads: 60}, CheckpointBytes: 333, CheckpointAge: time.Hour + time.Second,
				Checkpoint:      replica.CheckpointStatus{Position: merge.Position{Slot: slot, Ring: 11}, Hash: "ab"},
				CheckpointTuple: []replica.RingSlot{{Ring: 11, Slot: slot}},
				TrimPoints:      []replica.RingSlot{{Ring: 11, Slot: 1<<53 + 1}},
				Peers:           []replica.PeerStatus{{ID: 3, Up: true, State: replica.Serving}},
			}},
		},
	}
}

func request(s State, pprof bool, method, path string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	cfg := Config{Ready: func() error { return nil }, State: func() State { return s }, Pprof: pprof, Logger: slog.New(slog.DiscardHandler)}
	NewServer(cfg).Handler.ServeHTTP(w, httptest.NewRequest(method, path, nil))
	return w
}

func get(s State, path string) string { return request(s, false, http.MethodGet, path).Body.String() }

func wantText(t *testing.T, got string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(got, text) {
			t.Errorf("no %q in:\n%.20000s", text, got)
		}
	}
}

func TestRoutes(t *testing.T) {
	for _, c := range []struct {
		method, path string
		pprof        bool
		status       int
		text         string
	}{
		{"GET", "/", false, 200, "page/main.js"},
		{"GET", "/page/style.css", false, 200, "prefers-color-scheme"},
		{"GET", "/status.json", false, 200, `"Health":"unavailable"`},
		{"GET", "/metrics", false, 200, "mrpd_ready 1"},
		{"GET", "/page/none.js", false, 404, ""},
		{"GET", "/none", false, 404, ""},
		{"POST", "/", false, 405, ""},
		{"PUT", "/status.json", false, 405, ""},
		{"GET", "/debug/pprof/heap", false, 404, ""},
		{"GET", "/debug/pprof/", true, 200, "goroutine\n"},
		{"GET", "/debug/pprof/goroutine?debug=1", true, 200, "TestRoutes"},
		{"GET", "/debug/pprof/profile?seconds=1", true, 200, "\x1f\x8b"}, // gzip
		{"GET", "/debug/pprof/trace?seconds=0", true, 400, "from 1 to 600"},
		{"GET", "/debug/pprof/none", true, 404, "lists them"},
	} {
		w := request(State{}, c.pprof, c.method, c.path) // of a node that has not joined
		if w.Code != c.status {
			t.Errorf("%s %s: status %d, want %d", c.method, c.path, w.Code, c.status)
		}
		wantText(t, w.Body.String(), c.text)
		wantText(t, w.Header().Get("Content-Security-Policy"), "default-src 'none'")
	}
	if _, pattern := http.DefaultServeMux.Handler(httptest.NewRequest("GET", "/debug/pprof/", nil)); pattern != "" {
		t.Error("profiles are on the default mux")
	}
}

func TestDiagnosis(t *testing.T) {
	notReady := errors.New("it is catching up")
	for name, c := range map[string]struct {
		change   func(*State)
		notReady error
		health   health
		problems []string
	}{
		"well":      {func(*State) {}, nil, healthy, nil},
		"not ready": {func(*State) {}, notReady, degraded, []string{"it is catching up"}},
		"members": {
			func(s *State) { s.Rings[0].Members[0].Stalled, s.Rings[0].Members[1].Rebuilding = true, true }, notReady, degraded,
			[]string{"ring 11: the disk of node 1 is stalled or full", "ring 11: node 2 is rebuilding its log, and does not vote yet"},
		},
		"replica": {
			func(s *State) { s.Replicas[0].Problem, s.Problems = "it waits", []string{"it waits"} }, notReady, unavailable, []string{"it waits"},
		},
		"rings": {
			func(s *State) {
				s.Rings[0].Problem = "a: b"
				s.Problems = []string{"ring 1: a: b", "ring 2: c", "ring 11: a: b", "ring 4 is odd: c", "node 3 is down"}
			}, notReady, unavailable,
			[]string{"node 3 is down", "rings 1, 11: a: b", "ring 2: c", "ring 4 is odd: c"},
		},
	} {
		s := sample()
		c.change(&s)
		if health, problems := diagnose(&s, c.notReady); health != c.health || !slices.Equal(problems, c.problems) {
			t.Errorf("%s: got %s %q, want %s %q", name, health, problems, c.health, c.problems)
		}
	}
}

func TestView(t *testing.T) {
	s := sample()
	text := get(s, "/status.json")
	wantText(t, text, `"Trimmed":"9007199254740993"`)
	var v view
	if err := json.Unmarshal([]byte(text), &v); err != nil {
		t.Fatal(err)
	}
	shared, own, r := v.Rings[3], v.Rings[4], v.Replicas[0]
	got := []any{
		shared.Purpose, shared.Observed, shared.Members[0].Up, shared.Members[2].Up,
		own.Purpose, own.Observed, own.Members[1].Lag, own.Kept,
		int(r.Age / 600), r.Pending,
	}
	want := []any{
		"store, shared", false, true, false,
		"store partition 0", true, uint64(7), uint64(10),
		6, false,
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
