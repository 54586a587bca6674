package chart

import (
	"fmt"
	"math"
	"slices"
)

// Lines is a grid of panels that share a legend, each with its own vertical scale.
type Lines struct {
	Title, Subtitle string
	Series          []Series // the first is drawn on top
	Panels          []LinePanel
}

// Series is one line in every panel.
type Series struct {
	Name, Colour string
	Dashed       bool
}

// LinePanel has evenly spaced points along its horizontal axis.
type LinePanel struct {
	Title  string
	Points []string    // their labels
	Values [][]float64 // for each series, a value at each point
}

const (
	lineColumns = 4
	plotHeight  = 150.0
	axisWidth   = 34.0
	legendPitch = 110.0
)

// SVG draws the chart.
func (l Lines) SVG() string {
	var c canvas
	for i, series := range l.Series {
		x := 8 + float64(i)*legendPitch
		series.draw(&c, fmt.Sprintf("M%.1f %.1fh24", x, top+6))
		c.text(x+30, top+10, plain, series.Name)
	}
	const panelWidth = width / lineColumns
	y := top + 24
	for row := range slices.Chunk(l.Panels, lineColumns) {
		for i, panel := range row {
			l.drawPanel(&c, panel, float64(i)*panelWidth+axisWidth, y+26, panelWidth-axisWidth-10)
		}
		y += plotHeight + 56
	}
	return c.finish(l.Title, l.Subtitle, y)
}

func (s Series) draw(c *canvas, path string) {
	dashes := ""
	if s.Dashed {
		dashes = ` stroke-dasharray="5 4"`
	}
	fmt.Fprintf(c, `<path d="%s" fill="none" stroke="%s" stroke-width="2" stroke-linejoin="round"%s/>`+"\n", path, s.Colour, dashes)
}

func (l Lines) drawPanel(c *canvas, panel LinePanel, x, y, plotWidth float64) {
	const margin = 22 // keeps the first and last labels inside the panel
	values := slices.Concat(panel.Values...)
	if len(values) == 0 {
		return
	}
	low, high, step := axis(slices.Min(values), slices.Max(values))
	yOf := func(value float64) float64 { return y + plotHeight*(high-value)/(high-low) }
	xOf := func(point int) float64 {
		return x + margin + (plotWidth-2*margin)*float64(point)/float64(max(len(panel.Points)-1, 1))
	}

	c.text(x, y-10, bold, panel.Title)
	for tick := low; tick <= high; tick += step {
		c.rule(x, yOf(tick), x+plotWidth, yOf(tick))
		c.text(x-5, yOf(tick)+4, right, fmt.Sprint(tick))
	}
	for point, label := range panel.Points {
		c.text(xOf(point), y+plotHeight+16, centred, label)
	}
	for i, series := range slices.Backward(l.Series) {
		path := ""
		for point, value := range panel.Values[i] {
			path += fmt.Sprintf("L%.1f %.1f", xOf(point), yOf(value))
			fmt.Fprintf(c, `<circle cx="%.1f" cy="%.1f" r="2.5" fill="%s"/>`+"\n", xOf(point), yOf(value), series.Colour)
		}
		if path != "" {
			series.draw(c, "M"+path[1:])
		}
	}
}

// axis returns whole, round bounds for values from least to most, at most five steps apart.
func axis(least, most float64) (low, high, step float64) {
	for unit := 1.0; ; unit *= 10 {
		for _, step := range []float64{unit, 2 * unit, 5 * unit} {
			low = math.Floor(least/step) * step
			high = max(math.Ceil(most/step)*step, low+step)
			if high-low <= 5*step {
				return low, high, step
			}
		}
	}
}
