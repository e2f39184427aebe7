package linear

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/anishathalye/porcupine"
)

// A Verdict is what a check found. Only Linearizable is a success.
type Verdict string

// The verdicts.
const (
	Linearizable Verdict = "linearizable"
	Violation    Verdict = "not linearizable"
	Unknown      Verdict = "unknown" // the check ran out of time
)

// A Report is the outcome of a check.
type Report struct {
	Verdict    Verdict
	Commands   int    // checked
	Unanswered int    // writes among them whose outcome is unknown
	Account    string // why it is not Linearizable, in lines; keys and values are quoted
}

// A model is a service's sequential specification. Its states are never changed.
type model[C, R any] interface {
	readOnly(*C) bool
	// names returns the keys or logs that a command touches. Of a range, it returns
	// those among known, which is sorted.
	names(c *C, known []string) []string
	// start returns the empty state for some calls, which touch these names.
	start(names []string, calls []*Call[C, R]) state[C, R]
	// describe gives a command and its result, which is nil if unknown, in one line.
	describe(*C, *R) string
}

type state[C, R any] interface {
	// step reports whether a command can give a result here, and the state after it.
	// A nil result must be possible at least after all that are known.
	step(*C, *R) (state[C, R], bool)
	equal(state[C, R]) bool
	fmt.Stringer
}

// Check looks, for about timeout at most, for an order of the commands so far that
// gives their results and agrees with real time.
func (h *History[C, R]) Check(timeout time.Duration) Report {
	deadline, calls := time.Now().Add(timeout), h.telling()
	report := Report{Verdict: Linearizable, Commands: len(calls)}
	for _, c := range calls {
		if c.result == nil {
			report.Unanswered++
		}
	}
	groups := split(h.model, calls)
	for i, g := range groups {
		// Each gets a share of the time, so that a hard one hides no violation in another.
		verdict, account := g.check(time.Until(deadline) / time.Duration(len(groups)-i))
		if verdict != Linearizable {
			report.Verdict, report.Account = verdict, account
		}
		if verdict == Violation {
			break
		}
	}
	return report
}

// A group is the calls on some names that no other call touches.
type group[C, R any] struct {
	model model[C, R]
	names []string // sorted
	calls []*Call[C, R]
}

// split returns the groups, the smallest first.
func split[C, R any](m model[C, R], calls []*Call[C, R]) (groups []*group[C, R]) {
	parent := map[string]string{}
	root := func(name string) string {
		for parent[name] != name {
			parent[name] = parent[parent[name]]
			name = parent[name]
		}
		return name
	}
	for _, c := range calls {
		for _, name := range m.names(&c.command, nil) {
			parent[name] = name
		}
	}
	known := slices.Sorted(maps.Keys(parent))
	parent[""] = "" // stands for no name
	firsts := make([]string, len(calls))
	for i, c := range calls {
		for _, name := range m.names(&c.command, known) {
			firsts[i] = cmp.Or(firsts[i], name)
			parent[root(name)] = root(firsts[i])
		}
	}
	byRoot := map[string]*group[C, R]{}
	for i, c := range calls {
		r := root(firsts[i])
		if byRoot[r] == nil {
			byRoot[r] = &group[C, R]{model: m}
			groups = append(groups, byRoot[r])
		}
		byRoot[r].calls = append(byRoot[r].calls, c)
	}
	for _, name := range known {
		g := byRoot[root(name)]
		g.names = append(g.names, name)
	}
	slices.SortStableFunc(groups, func(a, b *group[C, R]) int { return len(a.calls) - len(b.calls) })
	return groups
}

func (g *group[C, R]) check(timeout time.Duration) (Verdict, string) {
	spec := porcupine.Model{
		Init: func() any { return g.model.start(g.names, g.calls) },
		Step: func(s, input, _ any) (bool, any) {
			c := input.(*Call[C, R])
			next, ok := s.(state[C, R]).step(&c.command, c.result)
			return ok, next
		},
		Equal: func(a, b any) bool { return a.(state[C, R]).equal(b.(state[C, R])) },
	}
	operations := make([]porcupine.Operation, len(g.calls))
	for i, c := range g.calls {
		operations[i] = porcupine.Operation{Input: c, Call: c.began, Return: c.ended}
	}
	result := porcupine.Unknown
	if timeout > 0 { // Porcupine takes zero for no limit
		result = porcupine.CheckOperationsTimeout(spec, operations, timeout)
	}
	switch result {
	case porcupine.Ok:
		return Linearizable, ""
	case porcupine.Illegal:
		_, info := porcupine.CheckOperationsVerbose(spec, operations, 0) // the same search, so it ends too
		return Violation, g.account(slices.Concat(info.PartialLinearizations()...))
	default:
		return Unknown, fmt.Sprintf("The check of %d commands on %.8q ran out of time; allow more, or record fewer.", len(g.calls), g.names)
	}
}

// shown bounds the commands that an account gives of the order so far.
const shown = 10

// account shows where the longest of some partial orders comes to a stop.
func (g *group[C, R]) account(orders [][]int) string {
	longest := slices.MaxFunc(append(orders, nil), func(a, b []int) int { return cmp.Or(len(a)-len(b), slices.Compare(b, a)) })
	var text strings.Builder
	line := func(c *Call[C, R]) {
		span := fmt.Sprintf("%d-%d", c.began, c.ended)
		if c.result == nil {
			span = fmt.Sprintf("%d-", c.began)
		}
		fmt.Fprintf(&text, "  client %d, events %s: %s\n", c.client, span, g.model.describe(&c.command, c.result))
	}
	fmt.Fprintf(&text, "No order explains these %d commands. The longest that fits has %d, and ends:\n", len(g.calls), len(longest))
	s, left := g.model.start(g.names, g.calls), slices.Clone(g.calls)
	for n, i := range longest {
		s, _ = s.step(&left[i].command, left[i].result)
		if n >= len(longest)-shown {
			line(left[i])
		}
		left[i] = nil
	}
	fmt.Fprintf(&text, "The state is then: %s\nOne of these must come next, and none can:\n", s)
	first := int64(never)
	for _, c := range left { // in the order of their beginnings
		if c != nil && c.result != nil && c.began < first {
			first = min(first, c.ended)
			line(c)
		}
	}
	return strings.TrimSuffix(text.String(), "\n")
}
