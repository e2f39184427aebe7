// Package report writes results as Markdown tables and SVG charts.
package report

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// A Table is a Markdown table. Its first row is the heading.
type Table [][]string

// Add adds a row.
func (t *Table) Add(cells ...string) { *t = append(*t, cells) }

func (t Table) String() string {
	var b strings.Builder
	for i, row := range t {
		fmt.Fprintf(&b, "| %s |\n", strings.Join(row, " | "))
		if i == 0 {
			fmt.Fprintf(&b, "|%s\n", strings.Repeat(" --- |", len(row)))
		}
	}
	return b.String()
}

// Number writes a figure to three significant digits.
func Number(v float64) string {
	switch {
	case math.IsNaN(v) || math.IsInf(v, 0):
		return "–"
	case v == 0:
		return "0"
	}
	v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'e', 2, 64), 64) // it parses what was just written
	if decimals := 2 - int(math.Floor(math.Log10(math.Abs(v)))); decimals > 0 {
		return strconv.FormatFloat(v, 'f', decimals, 64)
	}
	return humanize.Comma(int64(v))
}

// Percent writes a share.
func Percent(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) }

// Met says whether a target is met.
func Met(ok bool) string {
	if ok {
		return "yes"
	}
	return "**no**"
}

// Rewrite returns doc with body in place of what stands between the marks of a block.
func Rewrite(doc, block, body string) (string, error) {
	begin, end := "<!-- begin "+block+" -->\n", "<!-- end "+block+" -->"
	before, rest, _ := strings.Cut(doc, begin)
	_, after, found := strings.Cut(rest, end)
	if !found {
		return "", fmt.Errorf("the page needs the line %q, and later %q", strings.TrimSpace(begin), end)
	}
	return before + begin + "\n" + strings.TrimSpace(body) + "\n\n" + end + after, nil
}
