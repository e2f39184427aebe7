package linear

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/command/logcmd"
	"github.com/mrpd/mrpd/internal/command/storecmd"
)

type (
	command = storecmd.Command
	result  = storecmd.Result
)

func put(key, value string) command {
	return command{Kind: storecmd.Put, Key: key, Value: []byte(value)}
}
func read(key string) command { return command{Kind: storecmd.Read, Key: key} }

func swap(key string, version uint64) command {
	return command{Kind: storecmd.Put, Key: key, Value: []byte("swapped"), IfVersion: &version}
}

func found(value string, version uint64) result {
	return result{Value: []byte(value), Version: version}
}

var (
	absent    = result{Status: storecmd.NotFound}
	increment = command{Kind: storecmd.Txn, Ops: []storecmd.Op{{Kind: storecmd.Add, Key: "x", Delta: 1}, {Kind: storecmd.Add, Key: "y", Delta: 1}}}
)

func TestStoreHistories(t *testing.T) {
	for name, tc := range map[string]struct {
		want   Verdict
		record func(h *Store)
	}{
		"a read during a write sees either": {Linearizable, func(h *Store) {
			write := h.Begin(0, put("x", "a"))
			h.Begin(1, read("x")).End(absent)
			h.Begin(1, read("x")).End(found("a", 7))
			write.End(result{Version: 7})
		}},
		"a stale read": {Violation, func(h *Store) {
			h.Begin(0, put("x", "a")).End(result{Version: 1})
			h.Begin(1, read("x")).End(absent)
		}},
		"an unknown write may run late, or never": {Linearizable, func(h *Store) {
			h.Begin(0, put("x", "a"))
			h.Begin(1, put("x", "b"))
			h.Begin(2, read("x")).End(absent)
			h.Begin(2, read("x")).End(found("b", 1))
		}},
		"an unknown write runs twice": {Violation, func(h *Store) {
			h.Begin(0, increment)
			h.Begin(1, read("x")).End(found("2", 2))
		}},
		"a refused write runs": {Violation, func(h *Store) {
			h.Begin(0, put("x", "a")).Refused()
			h.Begin(1, read("x")).End(found("a", 1))
		}},
		"half a txn": {Violation, func(h *Store) {
			h.Begin(0, increment)
			h.Begin(1, read("x")).End(found("1", 1))
			h.Begin(1, read("y")).End(absent)
		}},
		"a scan has the later write without the earlier": {Violation, func(h *Store) {
			scan := h.Begin(0, command{Kind: storecmd.Scan})
			h.Begin(1, put("x", "a")).End(result{Version: 1})
			h.Begin(1, put("y", "b")).End(result{Version: 1})
			scan.End(result{Entries: []storecmd.Entry{{Key: "y", Value: []byte("b"), Version: 1}}})
		}},
		"a scan invents a key": {Violation, func(h *Store) {
			h.Begin(0, command{Kind: storecmd.Scan}).End(result{Entries: []storecmd.Entry{{Key: "y", Version: 1}}})
		}},
		"two swaps of one version": {Violation, func(h *Store) {
			h.Begin(0, put("x", "a")).End(result{Version: 1})
			first := h.Begin(0, swap("x", 1))
			h.Begin(1, swap("x", 1)).End(result{Version: 2})
			first.End(result{Version: 3})
		}},
		"a version comes back after a delete": {Violation, func(h *Store) {
			h.Begin(0, put("x", "a")).End(result{Version: 1})
			h.Begin(0, command{Kind: storecmd.Delete, Key: "x"}).End(result{})
			h.Begin(0, put("x", "b")).End(result{Version: 1})
		}},
	} {
		h := NewStore()
		tc.record(h)
		if got := h.Check(time.Minute); got.Verdict != tc.want {
			t.Errorf("%s: got %+v, want %s", name, got, tc.want)
		}
	}
}

func TestLogHistories(t *testing.T) {
	appendTo := func(h *Log, value string, positions ...uint64) {
		var r logcmd.Result
		for i, p := range positions {
			r.Appended = append(r.Appended, logcmd.Appended{Index: i, Position: p})
		}
		h.Begin(0, logcmd.Command{Kind: logcmd.Append, Logs: []string{"a", "b"}, Value: []byte(value)}).End(r)
	}
	for name, tc := range map[string]struct {
		second uint64
		got    logcmd.Result
		want   Verdict
	}{
		"sound":           {1, logcmd.Result{End: 2, Values: [][]byte{[]byte("x"), []byte("y")}}, Linearizable},
		"a short page":    {1, logcmd.Result{End: 2, Values: [][]byte{[]byte("x")}}, Linearizable},
		"an empty page":   {1, logcmd.Result{End: 2}, Violation},
		"a stale end":     {1, logcmd.Result{End: 1, Values: [][]byte{[]byte("x")}}, Violation},
		"swapped entries": {1, logcmd.Result{End: 2, Values: [][]byte{[]byte("y"), []byte("x")}}, Violation},
		"a gap":           {2, logcmd.Result{End: 2, Values: [][]byte{[]byte("x")}}, Violation},
	} {
		h := NewLog()
		appendTo(h, "x", 0, 0)
		appendTo(h, "y", 1, tc.second)
		h.Begin(1, logcmd.Command{Kind: logcmd.Range, Logs: []string{"b"}}).End(tc.got)
		if got := h.Check(time.Minute); got.Verdict != tc.want {
			t.Errorf("%s: got %+v, want %s", name, got, tc.want)
		}
	}
}

func TestAppendsOfUnknownOutcome(t *testing.T) {
	for read, want := range map[string]Verdict{"l c x": Linearizable, "c c x": Violation, "c z x": Violation, "c x l": Violation} {
		h, logs := NewLog(), []string{"a"}
		for _, value := range strings.Split("abcdefghijkl", "") {
			h.Begin(0, logcmd.Command{Kind: logcmd.Append, Logs: logs, Value: []byte(value)})
		}
		h.Begin(1, logcmd.Command{Kind: logcmd.Append, Logs: logs, Value: []byte("x")}).End(logcmd.Result{Appended: []logcmd.Appended{{Position: 2}}})
		h.Begin(1, logcmd.Command{Kind: logcmd.Range, Logs: logs}).End(logcmd.Result{End: 3, Values: bytes.Fields([]byte(read))})
		if got := h.Check(time.Minute); got.Verdict != want {
			t.Errorf("reading %q: got %+v, want %s", read, got, want)
		}
	}
}

func TestAViolationIsExplained(t *testing.T) {
	h := NewStore()
	h.Begin(0, put("other", "z")).End(result{Version: 1})
	h.Begin(0, put("x", "a\x1b")).End(result{Version: 1})
	h.Begin(1, read("x")).End(absent)
	h.Begin(1, read("x")).End(absent)
	want := `No order explains these 3 commands. The longest that fits has 1, and ends:
  client 0, events 3-4: put "x" = "a\x1b" → ok v1
The state is then: ["x" = "a\x1b" v1]
One of these must come next, and none can:
  client 1, events 5-6: read "x" → not found v0`
	if got := h.Check(time.Minute).Account; got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestRunningOutOfTimeIsNoSuccess(t *testing.T) {
	h := NewStore()
	for i := range 60 {
		h.Begin(i, put("x", fmt.Sprint(i)))
	}
	h.Begin(60, read("x")).End(found("never written", 1))
	for _, timeout := range []time.Duration{0, 20 * time.Millisecond} {
		if got := h.Check(timeout); got.Verdict != Unknown || got.Unanswered != 60 || !strings.Contains(got.Account, "out of time") {
			t.Errorf("within %v: got %+v", timeout, got)
		}
	}
}
