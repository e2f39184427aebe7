package topology

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"go.yaml.in/yaml/v3"
)

// A value is one place in the document. Its readers report what is wrong with it
// and return a fallback, so that one pass finds every problem.
type value struct {
	doc   *document
	name  string // what messages call it
	line  int
	given bool       // the file has it, or a misspelling of it
	node  *yaml.Node // nil if there is nothing to read
}

func (d *document) value(name string, line int, n *yaml.Node) value {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	cost := 1 + len(n.Value) + len(n.Content)
	if cost > d.budget {
		d.report(line, "the file is larger than %s once its aliases are expanded", formatSize(maxFileSize))
		n = nil
	}
	d.budget = max(d.budget-cost, -1)
	return value{doc: d, name: name, line: line, given: true, node: n}
}

func (v value) report(format string, args ...any) { v.doc.report(v.line, format, args...) }

// is reports whether v can be read as kind. If it is something else, that is a
// problem.
func (v value) is(kind yaml.Kind, want string) bool {
	if v.node == nil {
		return false
	}
	if v.node.Kind != kind || isNull(v.node) {
		v.mustBe(want)
		return false
	}
	return true
}

func (v value) mustBe(want string) {
	got := fmt.Sprintf("%.60q", v.node.Value)
	switch {
	case v.node.Kind == yaml.SequenceNode:
		got = "a list"
	case v.node.Kind == yaml.MappingNode:
		got = "a mapping"
	case isNull(v.node):
		got = "empty"
	}
	v.report("%s must be %s, not %s", v.name, want, got)
}

// spells reports whether v is exactly word.
func (v value) spells(word string) bool {
	return v.node != nil && v.node.Kind == yaml.ScalarNode && v.node.Value == word
}

// entries returns a mapping's values in order, each named by its key.
func (v value) entries() []value {
	if !v.is(yaml.MappingNode, "a mapping of keys to values") {
		return nil
	}
	var entries []value
	seen := map[string]int{}
	for pair := range slices.Chunk(v.node.Content, 2) {
		key := v.doc.value("a key", pair[0].Line, pair[0])
		if !key.is(yaml.ScalarNode, "a name") {
			continue
		}
		name := key.node.Value
		if first, ok := seen[name]; ok {
			key.report("key %.60q is given twice; the first is on line %d", name, first)
			continue
		}
		seen[name] = key.line
		entries = append(entries, v.doc.value(name, key.line, pair[1]))
	}
	return entries
}

// fields returns a value for each of keys, given or not. Any other key is a
// problem.
func (v value) fields(keys ...string) map[string]value {
	fields := make(map[string]value, len(keys))
	// What is not a mapping is one problem, and not one more for each key it lacks.
	broken := v.given && (v.node == nil || v.node.Kind != yaml.MappingNode)
	for _, key := range keys {
		fields[key] = value{doc: v.doc, name: key, line: v.line, given: broken}
	}
	for _, e := range v.entries() {
		if slices.Contains(keys, e.name) {
			fields[e.name] = e
		} else if near := nearest(e.name, keys); near != "" {
			e.report("unknown key %.60q in %s; did you mean %q?", e.name, v.name, near)
			meant := fields[near]
			meant.given = true
			fields[near] = meant
		} else {
			e.report("unknown key %.60q in %s; the keys are %s", e.name, v.name, strings.Join(keys, ", "))
		}
	}
	return fields
}

// nearest returns the key that word is most likely a typo for, or "".
func nearest(word string, keys []string) string {
	if len(word) > 60 {
		return ""
	}
	word = strings.ToLower(word)
	best, bestDistance := "", math.MaxInt
	for _, key := range keys {
		distance := levenshtein.ComputeDistance(word, key)
		if distance < bestDistance && distance <= min(len(key)-1, max(2, len(key)/3)) {
			best, bestDistance = key, distance
		}
	}
	return best
}

// list returns a list's items, each called item in messages.
func (v value) list(item string) []value {
	if !v.is(yaml.SequenceNode, "a list") {
		return nil
	}
	items := make([]value, 0, len(v.node.Content))
	for _, n := range v.node.Content {
		items = append(items, v.doc.value(item, n.Line, n))
	}
	return items
}

// empty reports whether v is absent or an empty list.
func (v value) empty() bool {
	return !v.given || v.node != nil && v.node.Kind == yaml.SequenceNode && len(v.node.Content) == 0
}

// text returns a scalar as it was typed, so `from: 007` is those three bytes. It
// returns "" only if v is absent or wrong.
func (v value) text() string {
	if !v.is(yaml.ScalarNode, "text") {
		return ""
	}
	s := v.node.Value
	if v.node.ShortTag() == "!!binary" && v.node.Decode(&s) != nil {
		v.mustBe("base64 after !!binary")
		return ""
	}
	if s == "" {
		v.report("%s must not be empty", v.name)
	}
	return s
}

// choice returns one of words: the first, if v is absent or wrong.
func (v value) choice(words ...string) string {
	want := strings.Join(words[:len(words)-1], ", ") + " or " + words[len(words)-1]
	if !v.is(yaml.ScalarNode, want) {
		return words[0]
	}
	word := strings.ToLower(v.node.Value)
	if !slices.Contains(words, word) {
		v.mustBe(want)
		return words[0]
	}
	return word
}

// boolean returns false if v is absent or wrong.
func (v value) boolean() bool { return v.choice("false", "true") == "true" }

// A quantity is the rule for one numeric setting.
type quantity struct {
	unit
	fallback int64
	min, max int64  // a max of zero means none
	zero     string // a word that stands for zero, such as "none"
}

func (q quantity) spell(n int64) string {
	if n == 0 && q.zero != "" {
		return q.zero
	}
	return q.format(n)
}

// quantity returns v's amount, or q's fallback if v is absent or wrong.
func (v value) quantity(q quantity) int64 {
	orZero := ""
	if q.zero != "" {
		if v.spells(q.zero) {
			return 0
		}
		orZero = ", or " + q.zero
	}
	if !v.is(yaml.ScalarNode, q.example+orZero) {
		return q.fallback
	}
	switch n, ok := q.parse(v.node.Value); {
	case !ok:
		v.mustBe(q.example + orZero)
	case q.max == 0 && n < q.min:
		v.mustBe("at least " + q.format(q.min) + orZero)
	case q.max != 0 && (n < q.min || n > q.max):
		v.mustBe("from " + q.format(q.min) + " to " + q.format(q.max) + orZero)
	default:
		return n
	}
	return q.fallback
}
