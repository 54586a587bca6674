package chart

import (
	"encoding/xml"
	"testing"

	"github.com/stretchr/testify/require"
)

type picture struct {
	Texts []string `xml:"text"`
	Rects []struct {
		Width float64 `xml:"width,attr"`
	} `xml:"rect"`
	Circles []struct {
		Y float64 `xml:"cy,attr"`
	} `xml:"circle"`
}

func parse(t *testing.T, svg string) (p picture) {
	require.NoError(t, xml.Unmarshal([]byte(svg), &p))
	return p
}

func TestBarsAreInProportionAndTextStaysText(t *testing.T) {
	p := parse(t, Bars{
		Names:   []string{"<a&b>", "c", "d"},
		Colours: []string{Blue, Orange, Grey},
		Panels:  []BarPanel{{Bars: []Bar{{Value: 40}, {Value: 10}, {Label: "-"}}}},
	}.SVG())
	require.Contains(t, p.Texts, "<a&b>")
	require.Len(t, p.Rects, 2)
	require.InDelta(t, 4, p.Rects[0].Width/p.Rects[1].Width, 0.01)
}

func TestHigherValuesAreDrawnHigher(t *testing.T) {
	p := parse(t, Lines{
		Series: []Series{{Name: "a", Colour: Blue}},
		Panels: []LinePanel{{Points: []string{"1", "2", "3"}, Values: [][]float64{{20, 30, 60}}}},
	}.SVG())
	require.InDelta(t, plotHeight/4, p.Circles[0].Y-p.Circles[1].Y, 0.1)
	require.InDelta(t, plotHeight, p.Circles[0].Y-p.Circles[2].Y, 0.1)
}

func TestAxisHasRoundBoundsAroundItsValues(t *testing.T) {
	for _, c := range [][5]float64{{0, 100, 0, 100, 20}, {23.4, 75.1, 20, 80, 20}, {33.3, 33.3, 33, 34, 1}, {0, 0, 0, 1, 1}} {
		low, high, step := axis(c[0], c[1])
		require.Equal(t, c[2:], []float64{low, high, step})
	}
}
