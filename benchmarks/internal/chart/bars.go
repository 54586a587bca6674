package chart

import (
	"fmt"
	"slices"
)

// Bars is a grid of panels, each with its own scale and a horizontal bar for every name.
type Bars struct {
	Title, Subtitle string
	Names           []string
	Colours         []string // one for each name
	Panels          []BarPanel
}

// BarPanel has one bar for each of the chart's names.
type BarPanel struct {
	Title string
	Bars  []Bar
}

// Bar is a value and the text after it.
type Bar struct {
	Value float64
	Label string
}

const (
	barColumns = 4
	barPitch   = 17.0
	nameWidth  = 96.0
	labelWidth = 76.0
)

// SVG draws the chart.
func (b Bars) SVG() string {
	var c canvas
	panelWidth := (width - nameWidth) / float64(max(min(barColumns, len(b.Panels)), 1))
	y := top
	for row := range slices.Chunk(b.Panels, barColumns) {
		y += 16
		for i, name := range b.Names {
			c.text(nameWidth-8, y+float64(i+1)*barPitch+1, right, name)
		}
		for i, panel := range row {
			b.drawPanel(&c, panel, nameWidth+float64(i)*panelWidth, y, panelWidth-labelWidth)
		}
		y += float64(len(b.Names))*barPitch + 16
	}
	return c.finish(b.Title, b.Subtitle, y)
}

func (b Bars) drawPanel(c *canvas, panel BarPanel, x, y, longest float64) {
	c.text(x, y, bold, panel.Title)
	c.rule(x, y+5, x, y+float64(len(panel.Bars))*barPitch+6)
	most := 0.0
	for _, bar := range panel.Bars {
		most = max(most, bar.Value)
	}
	for i, bar := range panel.Bars {
		length, baseline := 0.0, y+float64(i+1)*barPitch+1
		if bar.Value > 0 {
			length = max(longest*bar.Value/most, 1)
			fmt.Fprintf(c, `<rect x="%.1f" y="%.1f" width="%.1f" height="12" fill="%s"/>`+"\n", x, baseline-10, length, b.Colours[i])
		}
		c.text(x+length+4, baseline, plain, bar.Label)
	}
}
