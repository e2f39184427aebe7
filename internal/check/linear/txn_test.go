package linear

import (
	"testing"
	"time"

	"github.com/mrpd/mrpd/internal/command/storecmd"
)

// Each history starts with x = 30 and y = "text".
func TestTxnHistories(t *testing.T) {
	type (
		ops      = []storecmd.Op
		outcomes = []storecmd.Outcome
	)
	withdraw := func(amount int64, otherwise ...storecmd.Op) command {
		return command{
			Kind: storecmd.Txn, Conditions: []storecmd.Condition{{Test: storecmd.NumberIs, Key: "x", Relation: storecmd.AtLeast, Number: amount}},
			Ops: ops{{Kind: storecmd.Add, Key: "x", Delta: -amount}}, Else: otherwise,
		}
	}
	sum := func(value string, version uint64) result {
		return result{Outcomes: outcomes{{Value: []byte(value), Version: version}}}
	}
	whole, deleteY := increment, storecmd.Op{Kind: storecmd.Delete, Key: "y"}
	whole.AllOrNothing = true
	sweep := command{Kind: storecmd.Txn, Ops: ops{{Kind: storecmd.DeleteRange, Range: &storecmd.Range{To: "y", ToExcluded: true}}, {Kind: storecmd.Scan, Range: new(storecmd.Range)}}}
	onlyY := storecmd.Outcome{Entries: []storecmd.Entry{{Key: "y", Value: []byte("text"), Version: 1}}}
	onText := withdraw(1)
	onText.Conditions[0].Key = "y"

	for name, tc := range map[string]struct {
		want    Verdict
		command command
		result  *result // nil if unknown
		key     string  // that is read afterwards
		read    result
	}{
		"a balance is spent":              {Linearizable, withdraw(30), new(sum("0", 2)), "x", found("0", 2)},
		"a balance is overdrawn":          {Violation, withdraw(31), new(sum("-1", 2)), "x", found("-1", 2)},
		"a true condition is said false":  {Violation, withdraw(30), &result{Status: storecmd.Conflict}, "x", found("30", 1)},
		"else runs":                       {Linearizable, withdraw(31, deleteY), &result{Status: storecmd.Conflict, Outcomes: outcomes{{}}}, "y", absent},
		"else is answered, and lost":      {Violation, withdraw(31, deleteY), &result{Status: storecmd.Conflict, Outcomes: outcomes{{}}}, "y", found("text", 1)},
		"else runs unanswered":            {Linearizable, withdraw(31, deleteY), nil, "y", absent},
		"else runs for a true condition":  {Violation, withdraw(30, deleteY), nil, "y", absent},
		"a refusal changes nothing":       {Linearizable, whole, &result{Status: storecmd.NotNumber, Failed: 1}, "x", found("30", 1)},
		"a refusal leaves a half":         {Violation, whole, &result{Status: storecmd.NotNumber, Failed: 1}, "x", found("31", 2)},
		"a half runs unanswered":          {Violation, whole, nil, "x", found("31", 2)},
		"it may without all or nothing":   {Linearizable, increment, nil, "x", found("31", 2)},
		"text refuses a number condition": {Linearizable, onText, &result{Status: storecmd.NotNumber}, "x", found("30", 1)},
		"a scan sees the range deleted":   {Linearizable, sweep, &result{Outcomes: outcomes{{Count: 1}, onlyY}}, "x", absent},
		"a range delete takes its end":    {Violation, sweep, &result{Outcomes: outcomes{{Count: 2}, {}}}, "y", absent},
	} {
		h := NewStore()
		h.Begin(0, put("x", "30")).End(result{Version: 1})
		h.Begin(0, put("y", "text")).End(result{Version: 1})
		if call := h.Begin(0, tc.command); tc.result != nil {
			call.End(*tc.result)
		}
		h.Begin(1, read(tc.key)).End(tc.read)
		if got := h.Check(time.Minute); got.Verdict != tc.want {
			t.Errorf("%s: the history is %s\n%s", name, got.Verdict, got.Account)
		}
	}
}
