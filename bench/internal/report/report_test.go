package report

import (
	"encoding/xml"
	"math"
	"strings"
	"testing"
)

func TestNumber(t *testing.T) {
	for v, want := range map[float64]string{0: "0", 0.04567: "0.0457", 9.996: "10.0", -1.5: "-1.50", 123456: "123,000", math.Inf(1): "–"} {
		if got := Number(v); got != want {
			t.Errorf("%v is %q, not %q", v, got, want)
		}
	}
}

func TestRewriteChangesOneBlock(t *testing.T) {
	const others = "<!-- end a -->\n<!-- begin b -->\nkept\n<!-- end b -->\n"
	got, err := Rewrite("text\n<!-- begin a -->\nold\n"+others, "a", Table{{"x"}, {"1"}}.String())
	if want := "text\n<!-- begin a -->\n\n| x |\n| --- |\n| 1 |\n\n" + others; got != want || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := Rewrite(others, "a", "new"); err == nil {
		t.Error("a block with no beginning was rewritten")
	}
}

func TestChartsAreWellFormedWhateverTheData(t *testing.T) {
	flat := Series{Name: "a < b"}
	flat.Add(1, 0)
	flat.Add(2, math.NaN())
	svg := Chart{Title: "&", Panels: []Panel{
		{}, {Series: []Series{flat}, LogX: true}, {Series: []Series{flat}, Bars: true, Categories: []string{"x", "y"}},
	}}.SVG()
	if err := xml.Unmarshal([]byte(svg), new(struct{})); err != nil || strings.Contains(svg, "NaN") || strings.Contains(svg, "Inf") {
		t.Errorf("error %v in\n%s", err, svg)
	}
}
