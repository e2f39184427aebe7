package report

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strconv"
	"strings"
)

// A Chart is some panels, two to a row, with one legend.
type Chart struct {
	Title  string
	Panels []Panel
	Stack  bool // one wide panel to a row
}

// A Panel is one plot. Its Y axis starts at zero.
type Panel struct {
	Title, XLabel string
	Series        []Series
	// Categories, if set, name the X values 0, 1, 2 and so on. Otherwise X is a number.
	Categories []string
	Bars       bool // needs Categories
	LogX       bool
	Events     []Event
}

// A Series has the same look in every panel that has one of its name.
type Series struct {
	Name   string
	X, Y   []float64
	Colour int // an index in the palette
	Dashed bool
}

// Add adds a point, unless it has no value.
func (s *Series) Add(x, y float64) {
	if !math.IsNaN(y) && !math.IsInf(y, 0) {
		s.X, s.Y = append(s.X, x), append(s.Y, y)
	}
}

// An Event is a labelled vertical line.
type Event struct {
	X     float64
	Label string
}

// Grey is the Colour of a line that is only there to compare with.
const Grey = 3

// Okabe and Ito's colours, which stay apart for colour-blind readers.
var palette = [...]string{"#0072b2", "#d55e00", "#009e73", Grey: "#777777"}

const (
	chartWidth, panelHeight, headHeight = 880.0, 270.0, 64.0
	// The margins of a panel.
	left, right, top, bottom = 62.0, 24.0, 34.0, 50.0
)

type canvas struct{ strings.Builder }

func (c *canvas) add(format string, args ...any) { fmt.Fprintf(c, format+"\n", args...) }

func (c *canvas) text(x, y float64, style, text string) {
	c.add(`<text x="%.1f" y="%.1f" %s>%s</text>`, x, y, style, html.EscapeString(text))
}

func (c *canvas) line(x1, y1, x2, y2 float64, style string) {
	c.add(`<path d="M%.1f %.1fL%.1f %.1f" %s/>`, x1, y1, x2, y2, style)
}

func (s Series) stroke() string {
	style := fmt.Sprintf(`fill="none" stroke="%s" stroke-width="2"`, palette[s.Colour])
	if s.Dashed {
		style += ` stroke-dasharray="5 4"`
	}
	return style
}

// SVG draws the chart.
func (ch Chart) SVG() string {
	columns := min(len(ch.Panels), 2)
	if ch.Stack {
		columns = 1
	}
	height := headHeight + panelHeight*math.Ceil(float64(len(ch.Panels))/float64(columns))
	c := new(canvas)
	c.add(`<svg xmlns="http://www.w3.org/2000/svg" width="%v" height="%v" viewBox="0 0 %[1]v %[2]v" font-family="sans-serif" font-size="12" fill="#222">`,
		chartWidth, height)
	c.add(`<title>%s</title><rect width="100%%" height="100%%" fill="#fff"/>`, html.EscapeString(ch.Title))
	c.text(16, 26, `font-size="16" font-weight="bold"`, ch.Title)
	ch.legend(c)
	width := chartWidth / float64(columns)
	for i, p := range ch.Panels {
		c.add(`<g transform="translate(%v %v)">`, float64(i%columns)*width+left, headHeight+float64(i/columns)*panelHeight+top)
		p.draw(c, width-left-right, panelHeight-top-bottom)
		c.add(`</g>`)
	}
	c.add(`</svg>`)
	return c.String()
}

func (ch Chart) legend(c *canvas) {
	x, seen := 16.0, map[string]bool{}
	for _, p := range ch.Panels {
		for _, s := range p.Series {
			if seen[s.Name] {
				continue
			}
			seen[s.Name] = true
			if p.Bars {
				c.add(`<rect x="%.1f" y="43" width="22" height="10" fill="%s"/>`, x, palette[s.Colour])
			} else {
				c.line(x, 48, x+22, 48, s.stroke())
			}
			c.text(x+27, 52, "", s.Name)
			x += 42 + 6.6*float64(len(s.Name))
		}
	}
}

func (p Panel) draw(c *canvas, width, height float64) {
	var xs, ys []float64
	for _, s := range p.Series {
		xs, ys = append(xs, s.X...), append(ys, s.Y...)
	}
	xAxis, yAxis := linearAxis(xs), linearAxis(ys)
	if p.Categories != nil {
		xAxis = categoryAxis(p.Categories)
	} else if p.LogX && len(xs) > 0 {
		xAxis = logAxis(xs)
	}
	x := func(v float64) float64 { return width * xAxis.share(v) }
	y := func(v float64) float64 { return height * (1 - yAxis.share(v)) }

	c.text(0, -14, `font-weight="bold"`, p.Title)
	c.text(width/2, height+36, `text-anchor="middle"`, p.XLabel)
	for _, t := range yAxis.ticks {
		c.line(0, y(t.at), width, y(t.at), `stroke="#e3e3e3"`)
		c.text(-7, y(t.at)+4, `text-anchor="end"`, t.label)
	}
	c.line(0, height, width, height, `stroke="#888"`)
	for _, t := range xAxis.ticks {
		c.line(x(t.at), height, x(t.at), height+4, `stroke="#888"`)
		c.text(x(t.at), height+18, `text-anchor="middle"`, t.label)
	}
	for i, e := range p.Events {
		c.line(x(e.X), 0, x(e.X), height, `stroke="#555" stroke-dasharray="2 3"`)
		c.text(x(e.X)+4, height-8-14*float64(i%4), `font-size="11"`, e.Label)
	}
	for n, s := range p.Series {
		var points []string
		for i := range s.X {
			px, py := x(s.X[i]), y(s.Y[i])
			points = append(points, fmt.Sprintf("%.1f,%.1f", px, py))
			if bar := 0.75 * (x(1) - x(0)) / float64(len(p.Series)); p.Bars {
				px += bar * (float64(n) - float64(len(p.Series))/2)
				c.add(`<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`, px, py, bar-1, height-py, palette[s.Colour])
			} else if len(s.X) <= 8 && s.Colour != Grey {
				c.add(`<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`, px, py, palette[s.Colour])
			}
		}
		if !p.Bars {
			c.add(`<polyline points="%s" %s/>`, strings.Join(points, " "), s.stroke())
		}
	}
}

type tick struct {
	at    float64
	label string
}

type axis struct {
	share func(float64) float64 // of the axis's length
	ticks []tick
}

func numberTick(v float64) tick {
	if v >= 1000 {
		return tick{v, Number(v)}
	}
	return tick{v, strconv.FormatFloat(v, 'g', 4, 64)}
}

// linearAxis runs from zero to a round number, in at most six steps.
func linearAxis(values []float64) axis {
	most := slices.Max(append(values, 1e-3))
	unit := math.Pow(10, math.Floor(math.Log10(most/6)))
	step := 10 * unit
	for _, factor := range []float64{5, 2, 1} {
		if most <= 6*factor*unit {
			step = factor * unit
		}
	}
	steps := math.Ceil(most/step - 1e-9)
	a := axis{share: func(v float64) float64 { return v / (steps * step) }}
	for i := range int(steps) + 1 {
		a.ticks = append(a.ticks, numberTick(float64(i)*step))
	}
	return a
}

func logAxis(values []float64) axis {
	lo := math.Floor(math.Log10(slices.Min(values)))
	hi := max(math.Ceil(math.Log10(slices.Max(values))), lo+1)
	a := axis{share: func(v float64) float64 { return (math.Log10(v) - lo) / (hi - lo) }}
	for power := lo; power <= hi; power++ {
		a.ticks = append(a.ticks, numberTick(math.Pow(10, power)))
	}
	return a
}

func categoryAxis(names []string) axis {
	a := axis{share: func(v float64) float64 { return (v + 0.5) / float64(len(names)) }}
	for i, name := range names {
		a.ticks = append(a.ticks, tick{float64(i), name})
	}
	return a
}
