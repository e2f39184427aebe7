package topology

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/mrpd/mrpd/internal/base/fault"
	"github.com/mrpd/mrpd/internal/base/textfile"
)

// maxProblems bounds the report on a file that is not a cluster file at all.
const maxProblems = 100

// A document is a YAML file being read, and the problems found in it so far.
type document struct {
	name     string
	problems []problem
	budget   int // bytes that may still be visited, so that aliases cannot multiply the work
}

type problem struct {
	line int
	text string
}

func (d *document) report(line int, format string, args ...any) {
	if len(d.problems) <= maxProblems && d.budget >= 0 {
		d.problems = append(d.problems, problem{max(line, 1), fmt.Sprintf(format, args...)})
	}
}

// err returns the problems, one a line in the file's order, or nil.
func (d *document) err() error {
	if len(d.problems) == 0 {
		return nil
	}
	slices.SortStableFunc(d.problems, func(a, b problem) int { return cmp.Compare(a.line, b.line) })
	var lines []string
	for _, p := range d.problems {
		lines = append(lines, fmt.Sprintf("%s:%d: %s", d.name, p.line, p.text))
	}
	if len(lines) > maxProblems {
		lines[maxProblems] = d.name + ": too many problems to list"
	}
	return fault.New(fault.ErrInvalid, "%s", strings.Join(lines, "\n"))
}

// root returns the file's one YAML document, or reports why not and returns nil.
func (d *document) root(data []byte) *yaml.Node {
	if len(data) > maxFileSize {
		d.report(1, "the file is larger than %s", formatSize(maxFileSize))
		return nil
	}
	text, err := textfile.Decode(data)
	if err != nil {
		d.report(lineAt(text, len(text)), "%v", err)
		return nil
	}
	if !d.checkCharacters(text) {
		return nil
	}
	var root *yaml.Node
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var doc yaml.Node
		switch err := decoder.Decode(&doc); {
		case errors.Is(err, io.EOF):
			if root == nil {
				d.report(1, "the file is empty; it needs at least a list of rings")
			}
			return root
		case err != nil:
			d.reportSyntax(text, err)
			return nil
		case len(doc.Content) == 0 || isNull(doc.Content[0]):
		case root != nil:
			d.report(doc.Line, "a second YAML document starts here; a cluster file holds one")
			return nil
		default:
			root = doc.Content[0]
		}
	}
}

// checkCharacters gives a line to faults that the YAML parser reports without one.
func (d *document) checkCharacters(text []byte) bool {
	for at := 0; at < len(text); {
		r, n := utf8.DecodeRune(text[at:])
		switch {
		case r == 0 || r == utf8.RuneError && n == 1:
			d.report(lineAt(text, at), "byte 0x%02X is not UTF-8 text; save the file as UTF-8", text[at])
			return false
		case unicode.IsControl(r) && r != '\t' && r != '\r' && r != '\n':
			d.report(lineAt(text, at), "control character %U is not allowed; remove it", r)
			return false
		}
		at += n
	}
	return true
}

var (
	syntaxPattern = regexp.MustCompile(`(?s)^(?:yaml: )?(?:line (\d+): )?(.*)$`)
	anchorPattern = regexp.MustCompile(`unknown anchor '(.*)'`)
)

// slips are marks of pasted text, for which the parser's own message is no help.
var slips = []struct {
	pattern *regexp.Regexp
	cause   string
}{
	{regexp.MustCompile("(?m)^```"), "remove the Markdown fence"},
	{regexp.MustCompile(`(?m)^ *\t[ \t]*[^#\s]`), "indent with spaces, not tabs"},
	{regexp.MustCompile(`(?m)^[^#"'\n]*\x{A0}`), "replace the no-break space (U+00A0) with a plain one"},
}

func (d *document) reportSyntax(text []byte, err error) {
	m := syntaxPattern.FindStringSubmatch(err.Error())
	line, _ := strconv.Atoi(m[1]) // the parser leaves out line 1
	cause := m[2]
	if anchor := anchorPattern.FindStringSubmatch(cause); anchor != nil && line == 0 {
		line = lineAt(text, max(0, bytes.Index(text, []byte("*"+anchor[1]))))
	}
	for _, slip := range slips {
		// The parser may name the line before the fault, or any line after it.
		if at := slip.pattern.FindIndex(text); at != nil && lineAt(text, at[0]) <= line+1 {
			line, cause = lineAt(text, at[0]), slip.cause
			break
		}
	}
	d.report(line, "not valid YAML: %s", cause)
}

func lineAt(text []byte, offset int) int { return 1 + bytes.Count(text[:offset], []byte("\n")) }

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }
